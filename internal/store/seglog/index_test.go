package seglog_test

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

const boltPage = 4096

func withBolt(t *testing.T) seglog.Options {
	return seglog.Options{SegmentSize: 16 << 10, IndexPath: filepath.Join(fastTempDir(t), "index")}
}

// A backup is a closed log with its index.
type backup struct {
	disk  *faultdisk.Disk
	index []byte
	want  model
}

// next returns the backup after some more work and one checkpoint.
func (b backup) next(t *testing.T, o seglog.Options, work func(*seglog.Log, model)) backup {
	must(t, os.WriteFile(o.IndexPath, b.index, 0o600))
	d, want := copyDisk(b.disk), b.want.after(&kv.Batch{})
	l := open(t, d, o)
	work(l, want)
	must(t, l.Close())
	index, err := os.ReadFile(o.IndexPath)
	must(t, err)
	return backup{d, index, want}
}

func emptyBackup() backup { return backup{disk: faultdisk.New(1), want: model{}} }

func TestIndexThatDoesNotMatchTheLogIsNoticed(t *testing.T) {
	o := withBolt(t)
	churn := func(seed uint64) func(*seglog.Log, model) {
		return func(l *seglog.Log, want model) { want.churn(t, l, seed, 100, 200) }
	}
	first := emptyBackup().next(t, o, churn(1))
	second := first.next(t, o, churn(2))
	third := second.next(t, o, churn(3))
	cleaned := second.next(t, o, func(l *seglog.Log, want model) {
		churn(4)(l, want)
		cleanAll(t, l)
	})
	for name, c := range map[string]struct {
		log      backup
		index    []byte
		rebuilds int32
	}{
		"current":               {third, third.index, 0},
		"one checkpoint behind": {third, second.index, 0},
		"behind a cleaning":     {cleaned, second.index, 1},
		"far behind":            {third, first.index, 1},
		"ahead":                 {second, third.index, 1},
		"of a diverged copy":    {third, second.next(t, o, churn(5)).index, 1},
		"foreign":               {first, emptyBackup().next(t, o, churn(6)).index, 1},
		"empty":                 {third, nil, 1},
		"cut short":             {third, third.index[:3*boltPage], 1},
		"not bbolt":             {third, noise(1, 50000), 1},
	} {
		t.Run(name, func(t *testing.T) {
			rebuilds := countRebuilds(&o)
			backup{c.log.disk, c.index, c.log.want}.next(t, o, func(l *seglog.Log, want model) {
				expect(t, l, want)
				want.churn(t, l, 7, 50, 200)
				must(t, l.Checkpoint())
				if got := l.Usage().Live; got != want.liveBytes() || rebuilds.Load() != c.rebuilds {
					t.Errorf("%d rebuilds; %d bytes are live, want %d", rebuilds.Load(), got, want.liveBytes())
				}
			})
		})
	}
}

func TestCrashBetweenTheTransactionsOfACheckpointNeedsNoRebuild(t *testing.T) {
	o := withBolt(t)
	o.SegmentSize = 1 << 20
	writeAll := func(l *seglog.Log, want model) {
		for i := range 4000 {
			want.write(t, l, kv.Put, fmt.Sprint(i), noise(uint64(len(want)), 600))
		}
	}
	b := emptyBackup().next(t, o, writeAll).next(t, o, writeAll)
	// Without its newer meta page, bbolt is one transaction back.
	txid := func(page int) uint64 { return binary.NativeEndian.Uint64(b.index[page*boltPage+64:]) }
	clear(b.index[max(txid(0), txid(1))%2*boltPage:][:boltPage])
	rebuilds := countRebuilds(&o)
	b.next(t, o, func(l *seglog.Log, want model) {
		expect(t, l, want)
		writeAll(l, want)
		must(t, l.Checkpoint())
		if got := l.Usage().Live; got != want.liveBytes() || rebuilds.Load() != 0 {
			t.Errorf("%d rebuilds; %d bytes are live, want %d", rebuilds.Load(), got, want.liveBytes())
		}
	})
}

func flipInFile(t *testing.T, path string, bit int) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	var b [1]byte
	_, err = f.ReadAt(b[:], int64(bit/8))
	must(t, err)
	b[0] ^= 1 << (bit % 8)
	_, err = f.WriteAt(b[:], int64(bit/8))
	must(t, err)
	must(t, f.Close())
}

func TestFlippedBitInTheIndexIsNeverSeen(t *testing.T) {
	t.Parallel()
	o := withBolt(t)
	b := emptyBackup().next(t, o, func(l *seglog.Log, want model) {
		for seed := range uint64(3) {
			want.churn(t, l, seed, 80, 300)
			must(t, l.Checkpoint())
		}
	})
	pages := int(binary.NativeEndian.Uint64(b.index[56:])) // in use, says the first meta page
	rebuilds := countRebuilds(&o)
	random := rand.New(rand.NewPCG(1, 0))
	const trials = 400
	for trial := range trials {
		// Most flips go to the start of a page, where its structure is.
		bit := 8*boltPage*random.IntN(pages) + random.IntN(8*[]int{16, 80, 80, boltPage}[random.IntN(4)])
		damaged := backup{b.disk, append([]byte(nil), b.index...), b.want}
		if trial%3 == 0 {
			damaged.index[bit/8] ^= 1 << (bit % 8)
		}
		damaged.next(t, o, func(l *seglog.Log, want model) {
			if trial%3 != 0 {
				flipInFile(t, o.IndexPath, bit)
			}
			if trial%2 == 0 {
				expect(t, l, want)
			}
			want.churn(t, l, uint64(trial), 5, 300)
			must(t, l.Checkpoint())
			expect(t, l, want)
		})
	}
	if rebuilds.Load() < trials/10 {
		t.Errorf("only %d flips hit anything", rebuilds.Load())
	}
}

func TestIndexThatClaimsEndlessFreePagesIsRebuilt(t *testing.T) {
	t.Parallel()
	o := withBolt(t)
	b := emptyBackup().next(t, o, func(l *seglog.Log, want model) { want.churn(t, l, 1, 20, 50) })
	for meta := range 2 {
		freelist := b.index[boltPage*binary.NativeEndian.Uint64(b.index[meta*boltPage+48:]):]
		binary.NativeEndian.PutUint16(freelist[10:], 0xffff)
		binary.NativeEndian.PutUint64(freelist[16:], 1<<40)
	}
	b.next(t, o, func(l *seglog.Log, want model) { expect(t, l, want) })
}

func TestIndexEmptiedDuringAScanIsRebuilt(t *testing.T) {
	o := withBolt(t)
	emptyBackup().next(t, o, func(l *seglog.Log, want model) {
		want.churn(t, l, 1, 1000, 2000)
		must(t, l.Checkpoint())
		rest := want.keys()
		must(t, l.Scan(nil, nil, func(key, _ []byte) bool {
			if string(key) != rest[0] {
				t.Fatalf("scanned %q, want %q", key, rest[0])
			}
			if rest = rest[1:]; len(rest) == len(want)/2 {
				must(t, os.Truncate(o.IndexPath, 0))
			}
			return true
		}))
		if len(rest) > 0 {
			t.Errorf("the scan missed %d keys", len(rest))
		}
	})
}

func TestIndexInUseIsRefused(t *testing.T) {
	t.Parallel()
	o, d := withBolt(t), faultdisk.New(1)
	l := open(t, d, o)
	if _, err := seglog.Open(d, o); err == nil || !strings.Contains(err.Error(), "in use") {
		t.Errorf("Open gave %v", err)
	}
	must(t, l.Close())
}

func TestIndexShrinksToNothingAndGrowsAgain(t *testing.T) {
	o := withBolt(t)
	rebuilds := countRebuilds(&o)
	emptyBackup().next(t, o, func(l *seglog.Log, want model) {
		for round := range uint64(2) {
			want.churn(t, l, round, 3000, 9000)
			want.write(t, l, kv.Put, "key5"+strings.Repeat("5", seglog.MaxKey-4), noise(1, 70000))
			for _, every := range []int{3, 2, 1, 1} {
				must(t, l.Checkpoint())
				expect(t, l, want)
				for i, key := range want.keys() {
					if i%every == 0 {
						want.write(t, l, kv.Delete, key, nil)
					}
				}
			}
		}
	})
	if rebuilds.Load() != 0 {
		t.Errorf("a sound index was rebuilt %d times", rebuilds.Load())
	}
}
