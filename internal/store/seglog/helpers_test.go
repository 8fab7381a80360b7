package seglog_test

import (
	"bytes"
	"encoding/binary"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// TestMain seeds the property tests. The command line can still override it.
func TestMain(m *testing.M) {
	_, _ = flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "40")
	os.Exit(m.Run())
}

type tester interface {
	Helper()
	Fatalf(format string, args ...any)
}

func must(t tester, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func open(t tester, d seglog.Disk, o seglog.Options) *seglog.Log {
	t.Helper()
	l, err := seglog.Open(d, o)
	must(t, err)
	return l
}

// fastTempDir prefers memory, where bbolt's syncs cost nothing.
func fastTempDir(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "seglog")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	return dir
}

// withEachIndex runs a test with an index in memory and with one in bbolt.
func withEachIndex(t *testing.T, test func(*testing.T, seglog.Options)) {
	t.Run("memory", func(t *testing.T) { test(t, seglog.Options{SegmentSize: 2048}) })
	t.Run("bbolt", func(t *testing.T) {
		test(t, seglog.Options{SegmentSize: 2048, IndexPath: filepath.Join(fastTempDir(t), "index")})
	})
}

func noise(seed uint64, size int) []byte {
	var key [32]byte
	binary.LittleEndian.PutUint64(key[:], seed)
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

func cutPower(l *seglog.Log, d *faultdisk.Disk) *faultdisk.Disk {
	d.CutAfter(1)
	_ = l.Close()
	return d.Reboot()
}

// kill stops a log as the death of its process would: every write stays.
func kill(l *seglog.Log, d *faultdisk.Disk) *faultdisk.Disk {
	d.CutAfter(1)
	_ = l.Close()
	return copyDisk(d)
}

func copyDisk(d seglog.Disk) *faultdisk.Disk {
	clone := faultdisk.New(1)
	for _, name := range fileNames(d, "") {
		writeFile(clone, name, readFile(d, name))
	}
	_ = clone.Sync()
	return clone
}

func fileNames(d seglog.Disk, part string) []string {
	names, _ := d.List()
	return slices.DeleteFunc(names, func(name string) bool { return !strings.Contains(name, part) })
}

func readFile(d seglog.Disk, name string) []byte {
	f, _ := d.Open(name)
	defer func() { _ = f.Close() }()
	size, _ := f.Size()
	data := make([]byte, size)
	_, _ = io.ReadFull(io.NewSectionReader(f, 0, size), data)
	return data
}

func writeFile(d seglog.Disk, name string, data []byte) {
	f, _ := d.Create(name)
	_, _ = f.WriteAt(data, 0)
	_, _ = f.Sync(), f.Close()
}

type value struct {
	data string
	blob bool
}

// A model is what a log should hold.
type model map[string]value

func (m model) after(b *kv.Batch) model {
	next := maps.Clone(m)
	next.apply(b)
	return next
}

func (m model) apply(b *kv.Batch) {
	for _, c := range b.Changes {
		if c.Action == kv.Delete {
			delete(m, string(c.Key))
		} else {
			m[string(c.Key)] = value{string(c.Value), c.Action == kv.PutBlob}
		}
	}
}

// write makes one change to both a log and the model.
func (m model) write(t tester, l *seglog.Log, action kv.Action, key string, data []byte) {
	t.Helper()
	b := &kv.Batch{Changes: []kv.Change{{Action: action, Key: []byte(key), Value: data}}}
	must(t, l.Write(b))
	m.apply(b)
}

func (m model) keys() []string { return slices.Sorted(maps.Keys(m)) }

func (m model) liveBytes() (total int64) {
	for key, v := range m {
		total += int64(record.HeadSize + len(key) + len(v.data))
	}
	return total
}

// contents reads a whole log, and checks that Scan and Get agree.
func contents(t tester, l *seglog.Log) model {
	t.Helper()
	got := model{}
	var last []byte
	must(t, l.Scan(nil, nil, func(key, data []byte) bool {
		if bytes.Compare(key, last) <= 0 {
			t.Fatalf("scanned %q after %q", key, last)
		}
		got[string(key)], last = value{string(data), data == nil}, bytes.Clone(key)
		return true
	}))
	for key, v := range got {
		data, err := l.Get([]byte(key))
		if err != nil || !v.blob && v.data != string(data) {
			t.Fatalf("Get(%q) disagrees with Scan: %v", key, err)
		}
		got[key] = value{string(data), v.blob}
	}
	return got
}

// oneOf returns the state that an undamaged log is in.
func oneOf(t tester, l *seglog.Log, states []model) model {
	t.Helper()
	got := contents(t, l)
	if damaged := l.Damaged(); len(damaged) > 0 {
		t.Fatalf("damage is reported: %q", damaged)
	}
	if !slices.ContainsFunc(states, func(m model) bool { return maps.Equal(m, got) }) {
		t.Fatalf("the log is in none of %d states\n has %q\nlast %q", len(states), got.keys(), states[len(states)-1].keys())
	}
	return got
}

func expect(t tester, l *seglog.Log, want model) {
	t.Helper()
	oneOf(t, l, []model{want})
}

// A rebuildCounter is a logger's output, in which it counts index rebuilds.
type rebuildCounter struct{ atomic.Int32 }

func (c *rebuildCounter) Write(line []byte) (int, error) {
	c.Add(int32(bytes.Count(line, []byte("rebuilding the index"))))
	return len(line), nil
}

func countRebuilds(o *seglog.Options) *rebuildCounter {
	c := &rebuildCounter{}
	o.Logger = slog.New(slog.NewTextHandler(c, nil))
	return c
}

// randomBatch changes a few of so many keys.
func randomBatch(random *rand.Rand, keys int) *kv.Batch {
	b := &kv.Batch{}
	for range 1 + random.IntN(4) {
		key := fmt.Appendf(nil, "key%04d", random.IntN(keys))
		switch random.IntN(5) {
		case 0:
			b.Delete(key)
		case 1, 2:
			b.PutBlob(key, noise(random.Uint64(), random.IntN(400)))
		default:
			b.Put(key, noise(random.Uint64(), random.IntN(60)))
		}
	}
	return b
}

// churn writes random batches to both a log and the model.
func (m model) churn(t tester, l *seglog.Log, seed uint64, batches, keys int) {
	t.Helper()
	random := rand.New(rand.NewPCG(seed, 0))
	for range batches {
		b := randomBatch(random, keys)
		must(t, l.Write(b))
		m.apply(b)
	}
}
