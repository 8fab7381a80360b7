package seglog_test

import (
	"errors"
	"math/rand/v2"
	"os"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// runUntilCut runs a workload, and returns the states that a power
// cut may leave and whether there was one.
func runUntilCut(t *testing.T, d *faultdisk.Disk, o seglog.Options) (states []model, cut bool) {
	states = []model{{}}
	l, err := seglog.Open(d, o)
	random := rand.New(rand.NewPCG(7, 0))
	for step := 1; step <= 90 && err == nil; step++ {
		b := randomBatch(random, 30)
		if err = l.Write(b); err != nil {
			break
		}
		states = append(states, states[len(states)-1].after(b))
		sealed := l.Segments()
		switch {
		case step%31 == 0 && len(sealed) > 1:
			err = l.Clean(sealed[len(sealed)-1].ID, sealed[0].ID)
		case step%17 == 0:
			err = l.Checkpoint()
		case step%11 == 0:
			err = l.Sync()
		case step%40 == 0:
			err = l.Compact()
			continue
		default:
			continue
		}
		if err == nil {
			states = states[len(states)-1:]
		}
	}
	if l != nil {
		err = errors.Join(err, l.Close())
	}
	if err == nil {
		return states[len(states)-1:], false
	}
	if !errors.Is(err, faultdisk.ErrPowerCut) {
		t.Fatal(err)
	}
	return states, true
}

// atEveryWritePoint gives check the disk and the allowed states after each cut.
func atEveryWritePoint(t *testing.T, seed uint64, o seglog.Options, check func(*faultdisk.Disk, []model)) {
	point := 0
	defer func() { t.Logf("seed %d reached write %d", seed, point) }()
	for cut := true; cut; {
		point++
		must(t, os.RemoveAll(o.IndexPath))
		d := faultdisk.New(seed<<32 + uint64(point))
		d.CutAfter(point)
		var states []model
		states, cut = runUntilCut(t, d, o)
		check(d, states)
	}
}

func TestPowerCutKeepsAPrefixWithAllThatWasSynced(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		t.Parallel()
		for seed := range uint64(2) {
			atEveryWritePoint(t, seed, o, func(d *faultdisk.Disk, states []model) {
				d = d.Reboot()
				l := open(t, d, o)
				want := oneOf(t, l, states)
				// What the cut left behind must not harm later work.
				want.churn(t, l, seed, 10, 30)
				must(t, l.Sync())
				l = open(t, cutPower(l, d), o)
				expect(t, l, want)
				must(t, l.Checkpoint())
				if got := l.Usage().Live; got != want.liveBytes() {
					t.Fatalf("%d bytes are live, want %d", got, want.liveBytes())
				}
				must(t, l.Close())
			})
		}
	})
}

func TestSecondPowerCutDuringRecovery(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		t.Parallel()
		atEveryWritePoint(t, 9, o, func(first *faultdisk.Disk, states []model) {
			index, _ := os.ReadFile(o.IndexPath)
			for point, cut := 1, true; cut; point++ {
				if o.IndexPath != "" {
					must(t, os.WriteFile(o.IndexPath, index, 0o600))
				}
				d := first.Reboot()
				d.CutAfter(point)
				l, err := seglog.Open(d, o)
				if cut = err != nil; !cut {
					_ = l.Close()
				}
				l = open(t, d.Reboot(), o)
				oneOf(t, l, states)
				must(t, l.Close())
			}
		})
	})
}

func TestPowerCutAfterAFailedWriteNeverMixesTwoBatches(t *testing.T) {
	o, want := seglog.Options{SegmentSize: 4096}, model{}
	pair := func(value string) *kv.Batch {
		b := &kv.Batch{}
		b.Put([]byte("a"), []byte(value))
		b.Put([]byte("b"), []byte(value))
		return b
	}
	d := faultdisk.New(1)
	l := open(t, d, o)
	want.write(t, l, kv.Put, "first", nil)
	must(t, l.Close())
	name := fileNames(d, ".seg")[0]
	firstRecordEnd := len(readFile(d, name)) + record.HeadSize + len("a") + len("failed")

	// A twin with room shows the bytes that the failed write tries to store.
	twin := copyDisk(d)
	l = open(t, twin, o)
	must(t, l.Write(pair("failed")))
	remains := readFile(kill(l, twin), name)[:firstRecordEnd]

	l = open(t, d, o)
	d.SetCapacity(d.Used() + 40)
	if l.Write(pair("failed")) == nil {
		t.Fatal("the batch fitted")
	}
	d.SetCapacity(0)
	must(t, l.Write(pair("second")))
	d = kill(l, d)
	writeFile(d, name, append(remains, readFile(d, name)[firstRecordEnd:]...))
	l = open(t, d, o)
	expect(t, l, want)
	must(t, l.Close())
}

// The geoplex copies each extent whole, and could not if a checkpoint had counted a mark that was never synced.
func TestPowerCutLeavesNoFileShorterThanItsExtent(t *testing.T) {
	for _, restart := range []bool{false, true} {
		for seed := range uint64(30) {
			d, state := faultdisk.New(seed), model{}
			first := open(t, d, seglog.Options{})
			state.write(t, first, kv.Put, "key", []byte("value"))
			must(t, first.Sync())
			l := first
			if restart {
				// As after a kill, the mark is in the page cache alone.
				l = open(t, d, seglog.Options{})
			}
			must(t, l.Checkpoint())
			d = cutPower(l, d)
			_ = first.Close()

			l = open(t, d, seglog.Options{})
			expect(t, l, state)
			for _, e := range l.Extents() {
				if size := int64(len(readFile(d, seglog.SegmentName(e.ID)))); size < e.Length {
					t.Errorf("seed %d, restart %t: segment %d has %d bytes of %d", seed, restart, e.ID, size, e.Length)
				}
			}
			must(t, l.Close())
		}
	}
}
