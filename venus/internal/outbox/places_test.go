package outbox

import (
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func (h *host) create(name string, when Release) volume.ID {
	op := volume.Op{Kind: volume.OpCreate, To: volume.Link{Dir: volume.Root, Name: name}}
	op.New.Kind = volume.File
	signed := h.author.Sign(op)
	h.must(h.add(signed, when))
	return signed.Node
}

// saveAt gives a file new content, in a place that was kept for that.
func (h *host) saveAt(file volume.ID, place *Place) {
	op := volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent}.On(h.node(file))
	op.New.Content = h.newContent(true)
	signed := h.author.Sign(op)
	_, err := h.box.Add(Addition{Op: signed, When: WhenPublished, Place: place, Forecast: h.lay(h.shown, signed)})
	h.must(err)
}

// leaving lists the paths of the entries that a peer could have now.
func (h *host) leaving() (paths []string) {
	entries, err := h.box.ForPeer(new(Cursor), 10, false)
	h.must(err)
	for _, e := range entries {
		paths = append(paths, e.path)
	}
	return paths
}

func TestASaveThatJoinsAHeldEntryKeepsASyncWaiting(t *testing.T) {
	h := newHost(t, 1)
	file := h.create("data", WhenPublished)
	place := h.box.Reserve(file, volume.ID{}, "data", 0)
	mark := h.box.Mark()
	h.saveAt(file, place)
	if drained, _ := h.box.Drained(mark); drained {
		t.Error("all is said to have gone, before the save was even published")
	}
}

func TestWorkStaysBehindASaveThatCameWhileAnOlderOneWasBuilt(t *testing.T) {
	h := newHost(t, 1)
	file := h.create("data", AtOnce)
	place := h.box.Reserve(file, volume.ID{}, "data", 0)
	built := h.box.Mark()
	h.box.Postpone(place)
	h.create("marker", AtOnce)

	older, newer := h.box.Split(place, built)
	h.saveAt(file, older)
	if paths := h.leaving(); slices.Contains(paths, "marker") {
		t.Errorf("%q may leave before the newer save", paths)
	}
	h.saveAt(file, newer)
	if paths := h.leaving(); !slices.Contains(paths, "marker") {
		t.Errorf("only %q may leave after both saves", paths)
	}
}

func TestSavesThatMeetAConflictKeepTheirOrder(t *testing.T) {
	for _, set := range []*volume.SetMark{nil, {Anchor: volume.Root, Kind: volume.SQLite}} {
		h := newHost(t, 1)
		file := h.create("data", AtOnce)
		place := h.box.Reserve(file, volume.ID{}, "data", 0)
		built := h.box.Mark()
		h.box.Postpone(place)
		h.create("marker", AtOnce)
		older, newer := h.box.Split(place, built)
		for i, place := range []*Place{older, newer} {
			op := volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent, In: set}.On(h.node(file))
			op.New.Content = h.newContent(true)
			_, err := h.box.Add(Addition{Op: h.author.Sign(op), Path: []string{"older", "newer"}[i], Place: place})
			h.must(err)
		}
		paths := h.leaving()
		at := func(path string) int { return slices.Index(paths, path) }
		if at("older") < 0 || at("newer") < at("older") || set != nil && at("marker") < at("newer") {
			t.Errorf("in the set %v, the order is %q", set, paths)
		}
	}
}

func TestASaveStaysBehindTheOneThatItBuildsOn(t *testing.T) {
	h := newHost(t, 1)
	file := h.create("data", AtOnce)
	// What a peer has had cannot take in later saves.
	h.leaving()
	place := h.box.Reserve(file, volume.ID{}, "data", 0)
	h.saveAt(file, nil)
	older := h.node(file).Content
	h.saveAt(file, place)
	entries := h.box.All()
	if last := entries[len(entries)-1].op; last.New.Content == older {
		t.Error("the older save goes last")
	}
}

func TestASyncDoesNotWaitForSavesThatCameAfterIt(t *testing.T) {
	h := newHost(t, 1)
	place := h.box.Reserve(volume.Root, volume.ID{}, "data", 0)
	before := h.box.Mark()
	h.box.Postpone(place)
	after := h.box.Mark()
	older, _ := h.box.Split(place, before)
	h.box.Cancel(older)
	for mark, want := range map[uint64]bool{before: true, after: false} {
		if drained, _ := h.box.Drained(mark); drained != want {
			t.Errorf("of the marks %d and %d, drained up to %d is %v", before, after, mark, drained)
		}
	}
}
