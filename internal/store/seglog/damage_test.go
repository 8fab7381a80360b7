package seglog_test

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// usedLog returns a disk with cleaned and sealed segments, checkpoints with
// increments, and a synced tail.
func usedLog(t *testing.T, o seglog.Options) (*faultdisk.Disk, model) {
	d, want := faultdisk.New(1), model{}
	l := open(t, d, o)
	want.churn(t, l, 1, 40, 25)
	must(t, l.Compact())
	for seed := range uint64(2) {
		want.churn(t, l, 2+seed, 5, 25)
		must(t, l.Checkpoint())
	}
	want.churn(t, l, 5, 10, 25)
	must(t, l.Sync())
	return kill(l, d), want
}

// countLosses checks that each key is right or known to be damaged, and returns
// how many are not right.
func countLosses(t *testing.T, l *seglog.Log, want model) (lost int) {
	t.Helper()
	for key, v := range want {
		got, err := l.Get([]byte(key))
		reported := slices.ContainsFunc(l.Damaged(), func(k []byte) bool { return string(k) == key })
		switch {
		case err == nil && string(got) == v.data:
		case errors.Is(err, kv.ErrDamaged) && v.blob, errors.Is(err, kv.ErrNotFound) && reported:
			lost++
		default:
			t.Fatalf("Get(%q) is wrong: %v; damaged %q", key, err, l.Damaged())
		}
	}
	must(t, l.Scan(nil, nil, func(key, _ []byte) bool {
		if _, ok := want[string(key)]; !ok {
			t.Fatalf("%q is back from the dead", key)
		}
		return true
	}))
	return lost
}

func cleanAll(t *testing.T, l *seglog.Log) {
	t.Helper()
	var ids []uint64
	for _, s := range l.Segments() {
		ids = append(ids, s.ID)
	}
	must(t, l.Clean(ids...))
}

func TestFlippedBitInTheLogCostsAtMostOneValue(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		t.Parallel()
		pristine, want := usedLog(t, o)
		index, _ := os.ReadFile(o.IndexPath)
		random := rand.New(rand.NewPCG(1, 0))
		for _, name := range fileNames(pristine, ".") {
			size, mayLose := int64(len(readFile(pristine, name))), strings.Count(name, ".seg")
			for bit := int64(0); bit < 8*size; bit += 1 + random.Int64N(size/6) {
				if o.IndexPath != "" {
					must(t, os.WriteFile(o.IndexPath, index, 0o600))
				}
				d := copyDisk(pristine)
				d.FlipBit(name, bit)
				l := open(t, d, o)
				lost := countLosses(t, l, want)
				cleanAll(t, l)
				if lost > mayLose || countLosses(t, l, want) != lost {
					t.Fatalf("bit %d of %s cost %d values", bit, name, lost)
				}
				must(t, l.Close())
			}
		}
	})
}

// wipe zeroes a stretch around the place where some bytes are stored.
func wipe(t *testing.T, d *faultdisk.Disk, stored []byte, before, length int) {
	for _, name := range fileNames(d, ".seg") {
		if at := bytes.Index(readFile(d, name), stored); at >= 0 {
			f, err := d.Open(name)
			must(t, err)
			_, err = f.WriteAt(make([]byte, length), int64(at-before))
			must(t, errors.Join(err, f.Close()))
			return
		}
	}
	t.Fatal("the bytes are in no segment")
}

func TestDamagedBlobCanBeWrittenAgain(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := faultdisk.New(1), model{}
		l := open(t, d, o)
		want.write(t, l, kv.PutBlob, "blob", noise(1, 500))
		wipe(t, d, noise(1, 500), 0, 10)
		if _, err := l.Get([]byte("blob")); !errors.Is(err, kv.ErrDamaged) {
			t.Fatalf("Get gave %v", err)
		}
		want.write(t, l, kv.PutBlob, "blob", noise(1, 500))
		expect(t, l, want)
		must(t, l.Close())
	})
}

func TestDamageInTheTailSparesWhatFollows(t *testing.T) {
	o := seglog.Options{SegmentSize: 64 << 10}
	other, _ := usedLog(t, seglog.Options{SegmentSize: 2048})
	// A search past the damage runs through a blob that is full of records.
	decoy := readFile(other, fileNames(other, ".seg")[0])
	d, want := faultdisk.New(1), model{}
	l := open(t, d, o)
	want.write(t, l, kv.Put, "before", nil)
	model{}.write(t, l, kv.PutBlob, "victim", decoy)
	want.write(t, l, kv.Put, "after", nil)
	must(t, l.Sync())
	d = kill(l, d)
	wipe(t, d, []byte("victim"), record.HeadSize, record.HeadSize)

	l = open(t, d, o)
	if lost := countLosses(t, l, want); lost != 0 || len(l.Damaged()) != 1 || l.Damaged()[0] != nil {
		t.Fatalf("lost %d more values; damaged %q", lost, l.Damaged())
	}
	l = open(t, cutPower(l, d), o)
	expect(t, l, want)
	must(t, l.Close())
}

func TestCleaningHealsRecordsThatOnlyTheIndexStillKnows(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := faultdisk.New(1), model{}
		l := open(t, d, o)
		want.write(t, l, kv.Put, "victim", []byte("value"))
		want.write(t, l, kv.PutBlob, "filler", noise(1, 3000))
		must(t, l.Checkpoint())
		first := fileNames(d, ".seg")[0]
		writeFile(d, first, make([]byte, len(readFile(d, first))))
		cleanAll(t, l)
		expect(t, l, want)
		must(t, l.Close())
	})
}

func TestMissingSegmentIsReported(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := faultdisk.New(1), model{}
		l := open(t, d, o)
		model{}.write(t, l, kv.PutBlob, "lost", noise(1, 3000))
		want.write(t, l, kv.PutBlob, "kept", noise(2, 3000))
		must(t, l.Close())
		must(t, d.Remove(fileNames(d, ".seg")[0]))
		l = open(t, d, o)
		// Only an index on disk remembers what the segment held.
		reported := `[""]`
		if o.IndexPath != "" {
			reported = `["lost" ""]`
		}
		if countLosses(t, l, want) != 0 || fmt.Sprintf("%q", l.Damaged()) != reported || l.Usage().Live != want.liveBytes() {
			t.Fatalf("damaged %q, usage %v", l.Damaged(), l.Usage())
		}
		must(t, l.Close())
	})
}

func TestLogOutlivesBothCheckpointFiles(t *testing.T) {
	withEachIndex(t, func(t *testing.T, o seglog.Options) {
		d, want := usedLog(t, o)
		for _, name := range fileNames(d, "checkpoint") {
			must(t, d.Remove(name))
		}
		l := open(t, d, o)
		got := contents(t, l)
		for key, v := range want {
			if got[key] != v {
				t.Errorf("%q is wrong", key)
			}
		}
		if len(l.Damaged()) == 0 {
			t.Error("the gaps left by cleaning are not reported")
		}
		must(t, l.Close())
	})
}

func TestNewerFilesAreRefusedByName(t *testing.T) {
	o := seglog.Options{SegmentSize: 2048}
	pristine, _ := usedLog(t, o)
	for _, name := range []string{"checkpoint.b", slices.Max(fileNames(pristine, ".seg"))} {
		d := copyDisk(pristine)
		data := readFile(d, name)
		copy(data, record.Format{Magic: string(data[:8]), Version: 2}.Preamble(0))
		writeFile(d, name, data)
		if _, err := seglog.Open(d, o); !errors.Is(err, seglog.ErrNewer) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestAnotherLogsSegmentIsNotCutOff(t *testing.T) {
	o := seglog.Options{SegmentSize: 2048}
	d, _ := usedLog(t, o)
	other, _ := usedLog(t, o)
	writeFile(d, "00000000000000ff.seg", readFile(other, fileNames(other, ".seg")[0]))
	if _, err := seglog.Open(d, o); err == nil || !strings.Contains(err.Error(), "another log") {
		t.Fatalf("Open gave %v", err)
	}
}

func TestEitherCheckpointFileRemembersACleanedDeletion(t *testing.T) {
	o, d, want := seglog.Options{SegmentSize: 2048}, faultdisk.New(1), model{}
	l := open(t, d, o)
	want.write(t, l, kv.PutBlob, "deleted", noise(1, 3000))
	must(t, l.Checkpoint())
	want.write(t, l, kv.Delete, "deleted", nil)
	want.write(t, l, kv.PutBlob, "filler", noise(2, 3000))
	must(t, l.Clean(l.Segments()[1].ID))
	d = kill(l, d)
	for _, name := range fileNames(d, "checkpoint") {
		damaged := copyDisk(d)
		must(t, damaged.Remove(name))
		l = open(t, damaged, o)
		expect(t, l, want)
		must(t, l.Close())
	}
}
