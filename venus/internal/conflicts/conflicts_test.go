package conflicts

import (
	"errors"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

type noRecords struct{}

func (noRecords) Node(volume.ID) (*volume.Node, error) { return nil, nil }
func (noRecords) Child(volume.Link) (volume.ID, error) { return volume.ID{}, nil }

// A host signs operations.
type host struct {
	name   string
	origin *volume.Origin
	number uint64
}

func newHost(name string, number uint64) host { return host{name, volume.OriginAt(number), number} }

func (h host) sign(op volume.Op) *volume.Op {
	op.ID, op.Host = h.origin.Next(), h.name
	if op.Kind == volume.OpCreate {
		op.Node = op.ID
	}
	return &op
}

func (h host) self() Self {
	return Self{Author: volume.Author{Host: h.name}, Wrote: func(id volume.ID) bool { return id.Origin == h.number }}
}

var (
	ana, ben = newHost("ana", 1<<32), newHost("ben", 2<<32)
	notes    = volume.Link{Dir: volume.Root, Name: "notes"}
	texts    = map[string]content.Ref{"ana": content.ChunkRef([]byte("ana")), "ben": content.ChunkRef([]byte("ben"))}
)

type tree struct {
	*volume.Overlay
	t *testing.T
}

func (v tree) apply(op *volume.Op) {
	nodes, outcome, err := volume.Apply(v, op)
	if err != nil || outcome == volume.Refused {
		v.t.Fatalf("%+v: %v, %v", op, outcome, err)
	}
	for _, n := range nodes {
		v.Set(n)
	}
}

func (v tree) inConflict() (nodes []*volume.Node) {
	for _, id := range v.IDs() {
		if n, _ := v.Node(id); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes
}

// bothEdited returns a volume in which ana, and then ben, have written a file without knowing of each other.
func bothEdited(t *testing.T) tree {
	v := tree{volume.NewOverlay(noRecords{}), t}
	v.Set(volume.NewRoot(volume.Attrs{}))
	create := ana.sign(volume.Op{Kind: volume.OpCreate, To: notes, New: volume.Values{Kind: volume.File}})
	v.apply(create)
	base, _ := v.Node(create.Node)
	for _, h := range []host{ana, ben} {
		edit := volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent, New: volume.Values{Content: texts[h.name]}}
		v.apply(h.sign(edit.On(base)))
	}
	return v
}

func TestEachChoiceLeavesItsSideUnderTheNameAndNoConflict(t *testing.T) {
	for _, c := range []struct {
		who   host
		keep  api.Keep
		want  string
		files int
	}{
		{ana, api.KeepMine, "ana", 1}, {ben, api.KeepMine, "ben", 1},
		{ana, api.KeepTheirs, "ben", 1}, {ben, api.KeepTheirs, "ana", 1},
		{ben, api.KeepCurrent, "ana", 1}, {ana, api.KeepOther, "ben", 1}, {ana, api.KeepBoth, "ana", 2},
	} {
		v := bothEdited(t)
		request := Request{Name: notes, Disputing: v.inConflict(), Keep: c.keep, Me: c.who.self(), Sign: c.who.sign}
		repairs, err := request.Plan(v)
		if err != nil || len(repairs) != 1 {
			t.Fatalf("%s keeps %s: %v, %v", c.who.name, c.keep, repairs, err)
		}
		v.apply(repairs[0].Op)
		id, _ := v.Child(notes)
		kept, _ := v.Node(id)
		if kept.Content != texts[c.want] || len(v.Names(volume.Root)) != c.files || len(v.inConflict()) > 0 {
			t.Errorf("%s keeps %s: the names are %v, and the file %+v", c.who.name, c.keep, v.Names(volume.Root), kept)
		}
	}
}

func TestThirdHostHasNoSideOfItsOwn(t *testing.T) {
	v, cy := bothEdited(t), newHost("cy", 3<<32)
	disputes := Among(v, v.inConflict())
	if len(disputes) != 1 || disputes[0].Name() != notes {
		t.Fatalf("the disputes are %+v", disputes)
	}
	sides := []api.Keep{disputes[0].Mine(ana.self()), disputes[0].Mine(ben.self()), disputes[0].Mine(cy.self())}
	if !slices.Equal(sides, []api.Keep{api.KeepCurrent, api.KeepOther, ""}) {
		t.Errorf("the sides are %q", sides)
	}
	_, err := Request{Name: notes, Disputing: v.inConflict(), Keep: api.KeepMine, Me: cy.self(), Sign: cy.sign}.Plan(v)
	if err == nil || errors.Is(err, ErrNone) {
		t.Errorf("keeping its own side gives %v", err)
	}
}
