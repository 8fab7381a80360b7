package seglog_test

import (
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

var benchKeys = flag.Int("keys", 300_000, "the number of keys in BenchmarkFilled")

func openOnDisk(b *testing.B, path string) *seglog.Log {
	d, err := seglog.Dir(path)
	must(b, err)
	return open(b, d, seglog.Options{IndexPath: filepath.Join(path, "index")})
}

// scatteredKey looks like a prefix and a digest.
func scatteredKey(n int) []byte {
	random := rand.NewPCG(uint64(n), 0)
	key := append(make([]byte, 0, 35), "key"...)
	for range 4 {
		key = binary.BigEndian.AppendUint64(key, random.Uint64())
	}
	return key
}

func BenchmarkWriteSmallBatch(b *testing.B) {
	l, value := openOnDisk(b, b.TempDir()), noise(1, 60)
	for n := 0; b.Loop(); n++ {
		var batch kv.Batch
		for i := range 1 + n%4 {
			batch.Put(scatteredKey(4*n+i), value)
		}
		must(b, l.Write(&batch))
	}
	must(b, l.Close())
}

func BenchmarkBlob(b *testing.B) {
	for _, size := range []int{4 << 10, 256 << 10} {
		l, blob, count := openOnDisk(b, b.TempDir()), noise(1, size), 0
		b.Run(fmt.Sprint("write/", size), func(b *testing.B) {
			b.SetBytes(int64(size))
			for range b.N {
				must(b, l.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.PutBlob, Key: scatteredKey(count), Value: blob}}}))
				count++
			}
			must(b, l.Sync())
		})
		b.Run(fmt.Sprint("read/", size), func(b *testing.B) {
			b.SetBytes(int64(size))
			for b.Loop() {
				_, err := l.Get(scatteredKey(rand.IntN(count)))
				must(b, err)
			}
		})
		must(b, l.Close())
	}
}

func BenchmarkFilled(b *testing.B) {
	path := b.TempDir()
	l := openOnDisk(b, path)
	for n := 0; n < *benchKeys; {
		var batch kv.Batch
		for ; len(batch.Changes) < 100; n++ {
			batch.Put(scatteredKey(n), []byte("twenty bytes of data"))
		}
		must(b, l.Write(&batch))
	}
	must(b, l.Checkpoint())
	each := func(name string, work func(b *testing.B, key []byte)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				work(b, scatteredKey(rand.IntN(*benchKeys)))
			}
		})
	}
	each("get", func(b *testing.B, key []byte) {
		_, err := l.Get(key)
		must(b, err)
	})
	each("miss", func(b *testing.B, key []byte) {
		_, err := l.Has(key[:34])
		must(b, err)
	})
	each("seek", func(b *testing.B, key []byte) {
		must(b, l.Scan(key[:20], []byte("z"), func(_, _ []byte) bool { return false }))
	})
	each("reopen", func(b *testing.B, _ []byte) {
		must(b, l.Close())
		l = openOnDisk(b, path)
	})
	var memory runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&memory)
	info, err := os.Stat(filepath.Join(path, "index"))
	must(b, err)
	b.Logf("heap %d MB, at most %d MB; log %d MB; index %d MB", memory.HeapAlloc>>20, memory.HeapSys>>20, l.Usage().Disk>>20, info.Size()>>20)
	each("rebuild", func(b *testing.B, _ []byte) {
		must(b, l.Close())
		must(b, os.Remove(filepath.Join(path, "index")))
		l = openOnDisk(b, path)
	})
	must(b, l.Close())
}
