package seglog_test

import (
	"errors"
	"fmt"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

// fill writes blobs until not even a small one fits, and returns their keys.
func fill(t *testing.T, l *seglog.Log, want model, prefix string) (keys []string) {
	for size := 700; size > 0; {
		var b kv.Batch
		key := fmt.Sprint(prefix, len(keys))
		b.PutBlob([]byte(key), noise(uint64(len(keys)), size))
		if err := l.Write(&b); errors.Is(err, syscall.ENOSPC) {
			size /= 2
		} else {
			must(t, err)
			want.apply(&b)
			keys = append(keys, key)
		}
	}
	return keys
}

func TestFullDiskRefusesWritesUntilThereIsRoom(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := faultdisk.New(1), model{}
		d.SetCapacity(100 << 10)
		l := open(t, d, o)
		fill(t, l, want, "blob")
		expect(t, l, want)
		must(t, l.Sync())

		d = cutPower(l, d)
		l = open(t, d, o)
		expect(t, l, want)
		fill(t, l, want, "more")
		d.SetCapacity(0)
		want.write(t, l, kv.PutBlob, "at last", noise(1, 5000))
		must(t, l.Close())
		l = open(t, d.Reboot(), o)
		expect(t, l, want)
		must(t, l.Close())
	})
}

func TestDeletingAndCleaningMakeRoomOnAFullDisk(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		for _, o.SegmentSize = range []int64{2048, 16 << 10, 1 << 20} {
			d, want := faultdisk.New(1), model{}
			l := open(t, d, o)
			d.SetCapacity(d.Used() + 200<<10)
			for round := range 4 {
				keys := fill(t, l, want, fmt.Sprint("round", round, "-"))
				if len(keys) < 30 {
					t.Fatalf("segments of %d: round %d had room for only %d blobs", o.SegmentSize, round, len(keys))
				}
				for i, key := range keys {
					if i%8 != 0 {
						want.write(t, l, kv.Delete, key, nil)
					}
				}
				must(t, l.Compact())
				expect(t, l, want)
			}
			must(t, l.Close())
		}
	})
}

func TestFailedSyncIsNeverLaterASuccess(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := faultdisk.New(1), model{}
		l := open(t, d, o)
		want.write(t, l, kv.Put, "synced", nil)
		must(t, l.Checkpoint())
		want.write(t, l, kv.PutBlob, "in doubt", []byte("data"))
		d.FailNextSync(syscall.EIO)
		var b kv.Batch
		b.Put([]byte("refused"), nil)
		for i, err := range []error{l.Sync(), l.Sync(), l.Write(&b), l.Checkpoint()} {
			if !errors.Is(err, syscall.EIO) {
				t.Errorf("call %d gave %v", i, err)
			}
		}
		expect(t, l, want)
		if err := l.Close(); !errors.Is(err, syscall.EIO) {
			t.Errorf("Close gave %v", err)
		}

		// The next process reads the lost write from the page cache.
		l = open(t, d, o)
		must(t, l.Sync())
		l = open(t, cutPower(l, d), o)
		expect(t, l, want)
		must(t, l.Close())
	})
}

func TestHeadroomGoesOnlyToThoseWhoNeedItThoughAnotherProgramTakesAllThatIsFreed(t *testing.T) {
	const promised, margin, blob = 200 << 10, 100 << 10, 10 << 10
	d, want := faultdisk.New(1), model{}
	l := open(t, d, seglog.Options{SegmentSize: 16 << 10})
	l.SetHeadroom(func() (int64, int64) { return promised, margin })
	must(t, l.Hold(0))
	// store returns how many bytes the log takes, while the disk is filled again after each write.
	store := func(need kv.Need) (stored int) {
		for ; ; stored += blob {
			d.SetCapacity(d.Used())
			b := kv.Batch{Need: need}
			b.PutBlob(fmt.Append(nil, need, "-", stored), noise(uint64(stored), blob))
			err := l.Write(&b)
			if errors.Is(err, syscall.ENOSPC) {
				return stored
			}
			must(t, err)
			want.apply(&b)
		}
	}
	if got := store(0); got > margin/4 {
		t.Errorf("ordinary batches took %d bytes", got)
	}
	if got := store(kv.Urgent); got < margin*8/10 || got > margin*13/10 {
		t.Errorf("urgent batches took %d bytes of a margin of %d", got, margin)
	}
	if err := l.Hold(0); !errors.Is(err, syscall.ENOSPC) {
		t.Errorf("holding room on a full disk gave %v", err)
	}
	if got := store(kv.Promised); got < promised*9/10 {
		t.Errorf("only %d of %d promised bytes were stored", got, promised)
	}
	must(t, l.Sync())
	d.SetCapacity(0)
	must(t, l.Hold(0))
	if got := l.Reserved(); got < promised+margin {
		t.Errorf("with room again, only %d bytes are held", got)
	}
	l = open(t, cutPower(l, d), seglog.Options{})
	expect(t, l, want)
	must(t, l.Close())
}

func TestReserveGrowsWithTheSegmentsSoThatAFullDiskCanCleanThem(t *testing.T) {
	const first, blob, count = 16 << 10, 4 << 10, 1600
	d, want := faultdisk.New(1), model{}
	o := seglog.Options{SegmentSize: first, GrowTo: 8 * first}
	l := open(t, d, o)
	for i := range count {
		want.write(t, l, kv.PutBlob, fmt.Sprint(i), noise(uint64(i), blob))
	}
	if segments := l.Segments(); segments[len(segments)-1].Size < 7*first {
		t.Fatalf("the last segment has %d bytes", segments[len(segments)-1].Size)
	}
	must(t, l.Close())
	d.SetCapacity(d.Used())
	l = open(t, d, o)
	// Only the largest segments get garbage, and less than a quarter.
	for i := count * 3 / 4; i < count; i += 8 {
		want.write(t, l, kv.Delete, fmt.Sprint(i), nil)
	}
	_, err := l.Reclaim(t.Context())
	must(t, err)
	want.write(t, l, kv.PutBlob, "new", noise(count, 10*blob))
	expect(t, l, want)
	must(t, l.Close())
}
