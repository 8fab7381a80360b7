package seglog_test

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

func TestLogInARealFolderIsPrivateAndItsUsageExact(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new", "log")
	d, err := seglog.Dir(path)
	must(t, err)
	o, want := seglog.Options{SegmentSize: 8192, IndexPath: filepath.Join(path, "index")}, model{}
	l := open(t, d, o)
	want.churn(t, l, 1, 300, 50)
	must(t, l.Compact())
	must(t, l.Close())
	l = open(t, d, o)
	expect(t, l, want)

	usage := seglog.Usage{Live: want.liveBytes()}
	for _, name := range append(fileNames(d, ""), ".") {
		info, err := os.Stat(filepath.Join(path, name))
		must(t, err)
		if runtime.GOOS != "windows" && info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
		if filepath.Ext(name) == ".seg" {
			usage.Disk += info.Size()
		}
	}
	if l.Usage() != usage || usage.Disk > 3*usage.Live+o.SegmentSize {
		t.Errorf("usage is %v, want %v", l.Usage(), usage)
	}
	must(t, l.Close())
}

func TestWriteIsOneWriteAndIdleUpkeepIsFree(t *testing.T) {
	d := faultdisk.New(1)
	l := open(t, d, seglog.Options{SegmentSize: 64 << 10})
	model{}.write(t, l, kv.Put, "first", nil)
	before := d.Writes()
	model{}.churn(t, l, 1, 50, 1000)
	if n := d.Writes() - before; n != 50 {
		t.Errorf("50 batches took %d writes", n)
	}
	must(t, l.Checkpoint())
	before = d.Writes()
	must(t, errors.Join(l.Sync(), l.Compact(), l.Checkpoint(), l.Write(&kv.Batch{}), l.Close()))
	if n := d.Writes() - before; n != 0 {
		t.Errorf("doing nothing took %d writes", n)
	}
}

func TestBadBatchIsRefusedWhole(t *testing.T) {
	l := open(t, faultdisk.New(1), seglog.Options{SegmentSize: 4096})
	for _, bad := range []kv.Change{
		{Action: kv.Put}, {Action: kv.Delete, Key: make([]byte, seglog.MaxKey+1)}, {Key: []byte("no action")},
	} {
		if l.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.Put, Key: []byte("good")}, bad}}) == nil {
			t.Errorf("action %d on a key of %d bytes was accepted", bad.Action, len(bad.Key))
		}
	}
	expect(t, l, model{})
	must(t, l.Close())
}

func TestCallerOwnsWhatGetReturns(t *testing.T) {
	l, want := open(t, faultdisk.New(1), seglog.Options{SegmentSize: 4096}), model{}
	want.write(t, l, kv.Put, "key", []byte("value"))
	got, err := l.Get([]byte("key"))
	must(t, err)
	clear(got)
	expect(t, l, want)
	must(t, l.Close())
}

func TestClosedLogRefusesWork(t *testing.T) {
	l := open(t, faultdisk.New(1), seglog.Options{SegmentSize: 4096})
	must(t, errors.Join(l.Close(), l.Close()))
	_, getErr := l.Get([]byte("key"))
	for i, err := range []error{getErr, l.Write(&kv.Batch{}), l.Sync(), l.Checkpoint(), l.Compact(), l.Clean(1)} {
		if !errors.Is(err, seglog.ErrClosed) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestEvictingLiveBlobsFreesTheirSegment(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		l, want := open(t, faultdisk.New(1), o), model{}
		for _, key := range []string{"live", "replaced", "deleted"} {
			want.write(t, l, kv.PutBlob, key, noise(1, 100))
		}
		want.write(t, l, kv.Put, "small", nil)
		want.write(t, l, kv.PutBlob, "replaced", noise(2, 3000))
		want.write(t, l, kv.Delete, "deleted", nil)
		oldest, blobs := l.Segments()[0].ID, map[string]int{}
		must(t, l.LiveBlobs(oldest, func(key []byte, size int) {
			blobs[string(key)] = size
			want.write(t, l, kv.Delete, string(key), nil)
		}))
		if !maps.Equal(blobs, map[string]int{"live": 100}) {
			t.Errorf("the live blobs are %v", blobs)
		}
		must(t, errors.Join(l.Clean(oldest), l.Clean(oldest)))
		if sealed := l.Segments(); sealed[0].ID == oldest || l.Clean(sealed[0].ID+1) == nil {
			t.Errorf("the oldest segment stayed, or the open one was cleaned: %v", sealed)
		}
		expect(t, l, want)
		must(t, l.Close())
	})
}

func TestOpenFilesAreBounded(t *testing.T) {
	d, want := faultdisk.New(1), model{}
	l := open(t, d, seglog.Options{SegmentSize: 100})
	for i := range 500 {
		want.write(t, l, kv.PutBlob, fmt.Sprint(i), noise(uint64(i), 100))
	}
	expect(t, l, want)
	if n := d.OpenFiles(); n > 70 {
		t.Errorf("%d files are open", n)
	}
	if must(t, l.Close()); d.OpenFiles() != 0 {
		t.Errorf("%d files stay open", d.OpenFiles())
	}
}

func TestCheckpointsComeByThemselves(t *testing.T) {
	d, err := seglog.Dir(t.TempDir())
	must(t, err)
	l := open(t, d, seglog.Options{})
	before := readFile(d, "checkpoint.a")
	var b kv.Batch
	b.Put([]byte("key"), make([]byte, 1<<20))
	// Writers wait every 32 MiB for a checkpoint to begin, so the first has ended.
	for range 66 {
		must(t, l.Write(&b))
	}
	if bytes.Equal(before, readFile(d, "checkpoint.a")) {
		t.Error("writers ran on past the limit with no checkpoint")
	}
	must(t, l.Close())
}
