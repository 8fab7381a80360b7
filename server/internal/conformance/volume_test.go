package conformance

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

var prefix = []byte("v\x00\x00\x00\x01")

// newVolume returns one as each of the two servers has it.
func newVolume(t *testing.T, s subject) (one, other *home.Volume) {
	var b kv.Batch
	home.Create(&b, prefix, volume.NewRoot(volume.Attrs{}))
	check(t, s.one.Write(&b))
	if one = openVolume(t, s.one); s.one == s.other {
		return one, one
	}
	return one, openVolume(t, s.other)
}

func openVolume(t *testing.T, s kv.Store) *home.Volume {
	v, err := home.Open(s, prefix)
	check(t, err)
	t.Cleanup(v.Close)
	return v
}

// store gives the volume 100 bytes.
func store(t *testing.T, v *home.Volume, seed int) content.Ref {
	in, ref := v.Blocks.Intake(), content.ChunkRef(noise(seed, 100))
	check(t, errors.Join(in.Put(ref, noise(seed, 100)), in.Flush()))
	return ref
}

func newID() volume.ID { return volume.NewOrigin().Next() }

func creation(name string, ref content.Ref) *volume.Op {
	id := newID()
	return &volume.Op{ID: id, Kind: volume.OpCreate, Node: id, To: volume.Link{Dir: volume.Root, Name: name}, New: volume.Values{Kind: volume.File, Content: ref}}
}

func removal(made *volume.Op) *volume.Op {
	return &volume.Op{ID: newID(), Kind: volume.OpRemove, Node: made.Node, From: made.To, Base: volume.Version{Content: made.New.Content}}
}

func commit(t *testing.T, v *home.Volume, ops ...*volume.Op) volume.Position {
	t.Helper()
	end, err := v.Commit(ops)
	check(t, err)
	return end
}

func collectAll(t *testing.T, v *home.Volume) home.Collected {
	t.Helper()
	collected, err := v.Retention.Collect(t.Context(), home.CollectOptions{Now: time.Now()})
	check(t, err)
	return collected
}

func keepsOneLogOrder(t *testing.T, s subject) {
	one, other := newVolume(t, s)
	at, _ := one.Head()
	const count = 30
	var group errgroup.Group
	for i := range count {
		op := creation(fmt.Sprint(i), content.Ref{})
		for _, v := range []*home.Volume{one, other} {
			group.Go(func() error {
				_, err := v.Commit([]*volume.Op{op})
				return err
			})
		}
	}
	check(t, group.Wait())
	end := commit(t, one, creation("last", content.Ref{}))
	cfstest.Eventually(t, "the other server to hear of it", func() bool {
		head, _ := other.Head()
		return head == end
	})
	for at.Seq < end.Seq {
		entry, err := other.Entry(at.Seq + 1)
		check(t, err)
		at = at.Next(entry.Results)
	}
	if root, err := other.Now().Named(volume.Root); at != end || end.Seq != count+1 || err != nil || root.Entries != count+1 {
		t.Errorf("the log leads to %v, the head is %v, and the top folder is %+v (%v)", at, end, root, err)
	}
}

func quotaHoldsForAllWritersTogether(t *testing.T, s subject) {
	one, other := newVolume(t, s)
	var group errgroup.Group
	for i := range 8 {
		group.Go(func() error {
			in := []*home.Volume{one, other}[i%2].Blocks.Intake()
			in.Quota = 1050
			// All send the first of these, which counts once.
			for _, seed := range []int{0, 3*i + 1, 3*i + 2, 3*i + 3} {
				_ = in.Put(content.ChunkRef(noise(seed, 100)), noise(seed, 100)) // too little to be stored yet
			}
			return in.Flush()
		})
	}
	err := group.Wait()
	if used, _ := other.Blocks.Usage(); !errors.Is(err, home.ErrOverQuota) || used != 1000 || len(blocksOf(t, s.one, one)) != 10 {
		t.Errorf("%d bytes are counted for %d blocks, after %v", used, len(blocksOf(t, s.one, one)), err)
	}
}

func blocksOf(t *testing.T, s kv.Store, v *home.Volume) map[content.Ref]bool {
	blocks := map[content.Ref]bool{}
	check(t, s.Scan(v.Blocks.BlockTable(), kv.End(v.Blocks.BlockTable()), func(key, _ []byte) bool {
		ref, _ := content.ParseKey(key[len(v.Blocks.BlockTable()):])
		blocks[ref] = true
		return true
	}))
	return blocks
}

func deletedVolumeEndsAndLeavesNothing(t *testing.T, s subject) {
	one, other := newVolume(t, s)
	commit(t, one, creation("a", store(t, one, 1)))
	check(t, errors.Join(one.Delete(new(kv.Batch), true), home.Purge(t.Context(), s.one, prefix)))
	_, errCommit := other.Commit([]*volume.Op{creation("b", content.Ref{})})
	in := one.Blocks.Intake()
	for _, err := range []error{errCommit, errors.Join(in.Put(content.ChunkRef([]byte("b")), []byte("b")), in.Flush()), other.Refresh()} {
		if !errors.Is(err, home.ErrDeleted) {
			t.Errorf("got %v", err)
		}
	}
	check(t, s.dumper.Dump(func(c kv.Change) error { return fmt.Errorf("%q is left", c.Key) }))
}

func promisesHoldUntilCollected(t *testing.T, s subject) {
	one, other := newVolume(t, s)
	check(t, other.Custody.SetPolicy(volume.Stationary))
	host := volume.Keeper{ID: 7, Name: "laptop", User: "ana"}
	files := []content.Ref{{Size: 1 << 20, Digest: content.Digest{1}}, {Size: 5, Digest: content.Digest{2}}}
	kept, gone := creation("kept", files[0]), creation("gone", files[1])
	_, _, err := one.Custody.CommitKept([]*volume.Op{kept, gone}, host, files)
	check(t, err)
	commit(t, other, creation("copy", files[0]), removal(gone))
	collectAll(t, other)
	if free, err := one.Custody.Release(host, files, false); err != nil || free[0] || !free[1] {
		t.Errorf("the host is free of %v (%v)", free, err)
	}
	if _, err := one.Commit([]*volume.Op{creation("again", files[1])}); !errors.As(err, new(*home.MissingError)) {
		t.Errorf("naming what the host may have dropped: %v", err)
	}
}

func releasedPinStaysSoUntilItsCacheMoves(t *testing.T, s subject) {
	v, _ := newVolume(t, s)
	pin := home.Pin{User: "ana", Cache: 1, Seq: commit(t, v, creation("a", content.Ref{})).Seq, Renewed: time.Now()}
	head := commit(t, v, creation("b", content.Ref{}))
	check(t, v.Retention.Pin(pin, true))
	if held := collectAll(t, v); held.Horizon != pin.Seq || len(held.HeldBy) != 1 {
		t.Errorf("with the pin: %+v", held)
	}
	_, err := v.Retention.ReleasePins(time.Now(), func(home.Pin) bool { return true })
	check(t, err)
	collectAll(t, v)
	for want, settled := range []bool{false, true} {
		pin.Seq = head.Seq
		check(t, v.Retention.Pin(pin, settled))
		if pins, err := v.Retention.Pins(time.Now()); len(pins) != want || err != nil {
			t.Errorf("after a renewal (settled: %v) there are %v (%v)", settled, pins, err)
		}
	}
}

func readOfACollectedStateIsNotConfirmed(t *testing.T, s subject) {
	one, other := newVolume(t, s)
	made := creation("a", store(t, one, 1))
	then := commit(t, one, made)
	state, err := other.At(then.Seq)
	check(t, err)
	// From here on the other server hears nothing unasked.
	other.Close()
	commit(t, one, removal(made))
	collectAll(t, one)
	names, err := state.Names(volume.Root, "", 9)
	if err = state.Confirm(err); !errors.Is(err, home.ErrCollected) {
		t.Errorf("the folder is said to have had %v (%v)", names, err)
	}
	if _, err := other.Behind(then, 9); !errors.Is(err, home.ErrCollected) {
		t.Errorf("following from there: %v", err)
	}
	then.Chain[0]++
	if _, err := other.Behind(then, 9); !errors.Is(err, home.ErrUnknownPosition) {
		t.Errorf("following from a position of another history: %v", err)
	}
}
