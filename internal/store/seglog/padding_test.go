package seglog_test

import (
	"errors"
	"fmt"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

var padded = seglog.Options{SegmentSize: 8 << 10, Padded: true}

// smallSyncs is enough of them to fill one segment and start the next.
const smallSyncs = 150

func smallBatch(step int) *kv.Batch {
	b := &kv.Batch{}
	b.Put(fmt.Append(nil, step%20), noise(uint64(step), 20))
	return b
}

func TestSmallSyncsSeldomChangeTheSizeOfAPaddedSegment(t *testing.T) {
	d := faultdisk.New(1)
	l := open(t, d, padded)
	sizes := map[int64]bool{}
	for step := range smallSyncs {
		must(t, l.Write(smallBatch(step)))
		must(t, l.Sync())
		sizes[d.Used()] = true
	}
	if len(sizes) > smallSyncs/4 {
		t.Errorf("%d syncs have given %d sizes", smallSyncs, len(sizes))
	}
	l.Seal()
	must(t, l.Checkpoint())
	for _, s := range l.Segments() {
		if size := int64(len(readFile(d, seglog.SegmentName(s.ID)))); size != s.Size {
			t.Errorf("segment %d takes %d bytes, but counts as %d", s.ID, size, s.Size)
		}
	}
	must(t, l.Close())
}

func TestPowerCutInPaddingKeepsAllThatWasSynced(t *testing.T) {
	for point, cut := 1, true; cut; point++ {
		d, states := faultdisk.New(uint64(point)), []model{{}}
		d.CutAfter(point)
		l, err := seglog.Open(d, padded)
		for step := 0; step < smallSyncs && err == nil; step++ {
			b := smallBatch(step)
			states = append(states, states[0].after(b))
			err = errors.Join(l.Write(b), l.Sync())
			if err == nil {
				states = states[1:]
			}
		}
		cut = errors.Is(err, faultdisk.ErrPowerCut)
		if !cut {
			must(t, err)
		}
		if l != nil {
			_ = l.Close()
		}
		d = d.Reboot()
		l = open(t, d, padded)
		want := oneOf(t, l, states)
		if lost := l.Damaged(); len(lost) > 0 {
			t.Fatalf("a cut at write %d is taken for damage to %q", point, lost)
		}
		want.write(t, l, kv.Put, "later", nil)
		must(t, l.Sync())
		l = open(t, cutPower(l, d), padded)
		expect(t, l, want)
		must(t, l.Close())
	}
}
