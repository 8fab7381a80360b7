package seglog_test

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

// A slowDisk holds each sync of a file until it is let go.
type slowDisk struct {
	*faultdisk.Disk
	slow             atomic.Bool
	entered, release chan struct{}
}

type slowFile struct {
	seglog.File
	disk *slowDisk
}

func (d *slowDisk) Create(name string) (seglog.File, error) {
	f, err := d.Disk.Create(name)
	return slowFile{f, d}, err
}

func (f slowFile) Sync() error {
	if f.disk.slow.Swap(false) {
		close(f.disk.entered)
		<-f.disk.release
	}
	return f.File.Sync()
}

// stall starts work and returns once that is stuck in a sync.
func stall(t *testing.T, o seglog.Options, work func(*seglog.Log) error) (*seglog.Log, *slowDisk, model, *sync.WaitGroup) {
	d := &slowDisk{Disk: faultdisk.New(1), entered: make(chan struct{}), release: make(chan struct{})}
	l, want := open(t, d, o), model{}
	want.write(t, l, kv.PutBlob, "first", []byte("blob"))
	d.slow.Store(true)
	running := &sync.WaitGroup{}
	running.Go(func() { check(t, work(l)) })
	<-d.entered
	return l, d, want, running
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Error(err)
	}
}

func TestReadersAndWritersDoNotWaitForACheckpoint(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		l, d, want, running := stall(t, o, (*seglog.Log).Checkpoint)
		want.churn(t, l, 1, 100, 50)
		expect(t, l, want)
		if len(l.Segments()) < 3 {
			t.Error("too few segments filled")
		}
		close(d.release)
		running.Wait()
		must(t, l.Close())
	})
}

func TestWaitingSyncsShareOne(t *testing.T) {
	l, d, want, running := stall(t, seglog.Options{SegmentSize: 64 << 10}, (*seglog.Log).Sync)
	before := d.Syncs()
	for i := range 20 {
		want.write(t, l, kv.Put, fmt.Sprint(i), nil)
		running.Go(func() { check(t, l.Sync()) })
	}
	close(d.release)
	running.Wait()
	if n := d.Syncs() - before; n != 2 {
		t.Errorf("the stalled sync and 20 more took %d", n)
	}
	must(t, l.Close())
}

const generationKeys = 100

// writeGeneration gives all keys the same value, in one batch.
func writeGeneration(l *seglog.Log, n int) error {
	var b kv.Batch
	for i := range generationKeys {
		b.Put(fmt.Appendf(nil, "key%d", i), fmt.Appendf(nil, "%08d", n))
	}
	b.PutBlob([]byte("blob"), fmt.Appendf(nil, "%08d", n))
	return l.Write(&b)
}

func scanGeneration(l *seglog.Log) error {
	seen := map[string]int{}
	err := l.Scan([]byte("key"), kv.End([]byte("key")), func(_, value []byte) bool {
		seen[string(value)]++
		return true
	})
	for _, count := range seen {
		if count != generationKeys {
			return fmt.Errorf("a scan saw parts of batches: %v", seen)
		}
	}
	return err
}

func TestCleaningBesideReadersAndWriters(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d := faultdisk.New(1)
		l, want := open(t, d, o), model{}
		want.write(t, l, kv.PutBlob, "constant", []byte("moves about"))
		must(t, writeGeneration(l, 0))
		var done atomic.Bool
		var running sync.WaitGroup
		repeat := func(work func() error) {
			running.Go(func() {
				for !done.Load() && !t.Failed() {
					check(t, work())
				}
			})
		}
		var generation int
		repeat(func() error {
			generation++
			done.Store(generation == 150)
			err := writeGeneration(l, generation)
			if got, _ := l.Get([]byte("blob")); !bytes.Equal(got, fmt.Appendf(nil, "%08d", generation)) {
				return fmt.Errorf("read %q after writing %d", got, generation)
			}
			return errors.Join(err, l.Sync())
		})
		repeat(func() error { return scanGeneration(l) })
		repeat(func() error {
			_, err := l.Get([]byte("constant"))
			return err
		})
		repeat(l.Checkpoint)
		for !done.Load() && !t.Failed() {
			sealed := l.Segments()
			check(t, l.Compact())
			if len(sealed) > 0 {
				check(t, l.Clean(sealed[0].ID, sealed[len(sealed)-1].ID))
			}
			check(t, writeFiller(l))
		}
		running.Wait()

		want = contents(t, l)
		must(t, errors.Join(l.Close(), os.RemoveAll(o.IndexPath)))
		l = open(t, d, o)
		expect(t, l, want)
		must(t, errors.Join(scanGeneration(l), l.Close()))
	})
}

// writeFiller seals the open segment.
func writeFiller(l *seglog.Log) error {
	var b kv.Batch
	b.PutBlob([]byte("filler"), make([]byte, 3000))
	return l.Write(&b)
}

// A watchedDisk tells of each read of a file that it created.
type watchedDisk struct {
	seglog.Disk
	onRead func(size int)
}

type watchedFile struct {
	seglog.File
	disk *watchedDisk
}

func (d *watchedDisk) Create(name string) (seglog.File, error) {
	f, err := d.Disk.Create(name)
	return watchedFile{f, d}, err
}

func (f watchedFile) ReadAt(p []byte, offset int64) (int, error) {
	f.disk.onRead(len(p))
	return f.File.ReadAt(p, offset)
}

func TestCleanerDoesNotUndoAWriteThatOvertakesIt(t *testing.T) {
	const blobSize = 777
	var l *seglog.Log
	want := model{}
	l = open(t, &watchedDisk{faultdisk.New(1), func(size int) {
		if size == blobSize {
			want.write(t, l, kv.Put, "key", []byte("newer"))
		}
	}}, seglog.Options{SegmentSize: 2048})
	want.write(t, l, kv.PutBlob, "key", noise(1, blobSize))
	want.write(t, l, kv.PutBlob, "filler", noise(2, 3000))
	cleanAll(t, l)
	if want["key"].blob {
		t.Fatal("the cleaner never read the blob")
	}
	expect(t, l, want)
	must(t, l.Close())
}
