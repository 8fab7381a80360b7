package recentlog

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) kv.Store {
	log, err := seglog.Open(faultdisk.New(1), seglog.Options{SegmentSize: 64 << 10})
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	return log
}

func entry(seq uint64) []volume.Step {
	results := []volume.Result{{Op: volume.ID{Origin: 7, Counter: seq}}}
	return []volume.Step{{After: volume.Position{Seq: seq - 1}, Entry: volume.Entry{Results: results}}}
}

func numbersIn(tail *Tail) (numbers []uint64) {
	for step, found := tail.Next(0); found; step, found = tail.Next(step.Position().Seq) {
		numbers = append(numbers, step.Results[0].Op.Counter)
	}
	return numbers
}

func TestTailKeepsTheLastConsecutiveEntriesThatFit(t *testing.T) {
	store := newStore(t)
	limit := int64(3 * (len(entry(1)[0].Encode()) + 150))
	for _, c := range []struct{ add, want []uint64 }{
		{[]uint64{1, 2}, []uint64{1, 2}},
		{[]uint64{3, 4, 5}, []uint64{3, 4, 5}},
		{[]uint64{6}, []uint64{4, 5, 6}},
		{[]uint64{9}, []uint64{9}},
	} {
		tail, err := Open(store, limit)
		must(t, err)
		for _, seq := range c.add {
			tail.Add(entry(seq))
		}
		if got := numbersIn(tail); !slices.Equal(got, c.want) {
			t.Errorf("after %v it has %v, not %v", c.add, got, c.want)
		}
	}
}

func TestOperationThatIsDeliveredAgainKeepsItsFirstPlace(t *testing.T) {
	op := func(counter uint64) *volume.Op {
		return &volume.Op{ID: volume.ID{Origin: 7, Counter: counter}, Kind: volume.OpUpdate, Node: volume.Root}
	}
	store := newStore(t)
	d, err := OpenDelivered(store, 1<<20)
	must(t, err)
	d.Add([]*volume.Op{op(2), op(1)})
	d, err = OpenDelivered(store, 1<<20)
	must(t, err)
	d.Add([]*volume.Op{op(3), op(2)})
	var got []uint64
	for _, op := range d.All() {
		got = append(got, op.ID.Counter)
	}
	if !slices.Equal(got, []uint64{2, 1, 3}) {
		t.Errorf("the order is %v", got)
	}
}
