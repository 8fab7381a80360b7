package home

import (
	"errors"
	"fmt"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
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

func open(t *testing.T, disk *faultdisk.Disk, prefix string) *Volume {
	log, err := seglog.Open(disk, seglog.Options{})
	must(t, err)
	t.Cleanup(func() { _ = log.Close() })
	return openIn(t, log, prefix)
}

func openIn(t *testing.T, store kv.Store, prefix string) *Volume {
	v, err := Open(store, []byte(prefix))
	if errors.Is(err, kv.ErrNotFound) {
		var b kv.Batch
		Create(&b, []byte(prefix), volume.NewRoot(volume.Attrs{}))
		must(t, store.Write(&b))
		v, err = Open(store, []byte(prefix))
	}
	must(t, err)
	return v
}

var origin = volume.NewOrigin()

func create(name string, ref content.Ref) *volume.Op {
	id := origin.Next()
	return &volume.Op{ID: id, Kind: volume.OpCreate, Node: id, To: volume.Link{Dir: volume.Root, Name: name}, New: volume.Values{Kind: volume.File, Content: ref}}
}

func remove(created *volume.Op) *volume.Op {
	return &volume.Op{ID: origin.Next(), Kind: volume.OpRemove, Node: created.Node, From: created.To}
}

func listing(t *testing.T, s State) (names []string) {
	must(t, s.List(volume.Root, false, func(n *volume.Node) error {
		names = append(names, n.Links[0].Name)
		return nil
	}))
	return names
}

func TestOperationIsAppliedOnceHoweverLate(t *testing.T) {
	disk := faultdisk.New(1)
	v, made := open(t, disk, "v"), create("a", content.Ref{})
	end, err := v.Commit([]*volume.Op{made, made, remove(made)})
	must(t, err)

	v = open(t, disk.Reboot(), "v")
	if again, err := v.Commit([]*volume.Op{made}); err != nil || again != end || listing(t, v.Now()) != nil {
		t.Errorf("the head went from %v to %v: %v", end, again, err)
	}
}

func TestEveryPastStateCanBeListed(t *testing.T) {
	v := open(t, faultdisk.New(1), "v")
	var many []*volume.Op
	for i := range 2500 {
		many = append(many, create(fmt.Sprint(i), content.Ref{}))
	}
	full, err := v.Commit(many)
	must(t, err)
	_, err = v.Commit([]*volume.Op{remove(many[1]), remove(many[10]), create("1", content.Ref{})})
	must(t, err)
	for seq, want := range map[uint64]int{0: 0, full.Seq: 2500, full.Seq + 1: 2499} {
		state, err := v.At(seq)
		if got := len(listing(t, state)); err != nil || got != want {
			t.Errorf("at %d there are %d names, want %d (%v)", seq, got, want, err)
		}
	}
}

func TestNamingAHashGrantsNothing(t *testing.T) {
	one := open(t, faultdisk.New(1), "1")
	other := openIn(t, one.store, "2")
	chunk := []byte("secret")
	ref := content.ChunkRef(chunk)
	intake, others := one.Blocks.Intake(), other.Blocks.Intake()
	must(t, errors.Join(intake.Put(ref, chunk), intake.Flush()))

	missing := new(*MissingError)
	if _, err := other.Commit([]*volume.Op{create("empty", content.Ref{}), create("stolen", ref)}); !errors.As(err, missing) || listing(t, other.Now()) != nil {
		t.Errorf("the commit gave %v, and left %v", err, listing(t, other.Now()))
	}
	recipe, err := content.Assemble(content.ChunkSize+ref.Size, []content.Digest{{}, ref.Digest}, others.Put)
	must(t, errors.Join(err, others.Flush()))
	if held, err := other.Blocks.HasBlock(recipe); held || err != nil {
		t.Errorf("a recipe over it was taken: %v", err)
	}
}

func TestDivergedLogsDoNotShareAPosition(t *testing.T) {
	disk := faultdisk.New(1)
	v := open(t, disk, "v")
	common, _ := v.Head()
	restored := open(t, disk.Reboot(), "v")
	here, err := v.Commit([]*volume.Op{create("a", content.Ref{})})
	must(t, err)
	_, err = restored.Commit([]*volume.Op{create("a", content.Ref{})})
	must(t, err)
	if _, err := restored.Behind(here, 10); !errors.Is(err, ErrUnknownPosition) {
		t.Errorf("the other branch's position gave %v", err)
	}
	if behind, err := restored.Behind(common, 10); err != nil || behind != 2 {
		t.Errorf("the common position is %d records behind: %v", behind, err)
	}
}
