package outbox

import (
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// mishap has the home refuse an entry, or no host have its content, and now and then repairs the cache.
func (h *host) mishap() {
	switch h.random.IntN(12) {
	case 0:
		for _, e := range h.ready(1).Entries {
			h.box.Refused(e, withKeepers)
		}
	case 1, 2:
		h.box.SeekAgain()
		for _, e := range h.box.Seeking(1) {
			h.box.Missed(e)
		}
	case 3:
		h.box.RetryDamaged()
	}
}

func TestIndexAndCountsEqualARecount(t *testing.T) {
	forEachHistory(t, func(h *host) func() {
		return func() {
			h.mishap()
			h.checkSummary()
			h.checkIndex()
		}
	})
}

func (h *host) checkSummary() {
	got, want := h.box.Summary(), Summary{}
	for _, e := range h.box.All() {
		want.Entries++
		if e.carried {
			want.Carried++
		}
		if e.behind != nil {
			want.Jammed++
		}
		if e.state == committed {
			want.Committed++
			want.Moving = want.Moving || len(e.blocks) > 0
			continue
		}
		want.Moving = want.Moving || e.behind == nil && e.state != unsaved && e.state != held && e.state != damaged
		if !e.carried {
			want.Unrecorded++
			for _, p := range e.blocks {
				want.UnrecordedBytes += p.Size
			}
		}
	}
	got.Waiting = nil
	if got != want {
		h.t.Fatalf("the summary is %+v, and a recount gives %+v", got, want)
	}
}

// checkIndex compares the index, which has followed every change, with one that is made from the entries as they are.
func (h *host) checkIndex() {
	got, want := &h.box.index, newIndex()
	about := map[volume.ID][]*Entry{}
	for _, e := range h.box.All() {
		want.insert(e)
		about[e.op.Node] = append(about[e.op.Node], e)
		if other := e.op.Other.Node; !other.IsZero() {
			about[other] = append(about[other], e)
		}
	}
	same := func(a, b *ordered) bool { return slices.Equal(a.Values(), b.Values()) }
	sameStates := true
	for s := range stateCount {
		sameStates = sameStates && same(&got.byState[s], &want.byState[s])
	}
	for part, equal := range map[string]bool{
		"byOp":      maps.Equal(got.byOp, want.byOp),
		"byNode":    maps.EqualFunc(got.byNode, about, slices.Equal),
		"vacating":  maps.EqualFunc(got.vacating, want.vacating, slices.Equal),
		"inDir":     maps.Equal(got.inDir, want.inDir),
		"atName":    maps.Equal(got.atName, want.atName),
		"touching":  maps.Equal(got.touching, want.touching),
		"troubling": maps.Equal(got.troubling, want.troubling),
		"naming":    maps.Equal(got.naming, want.naming),
		"byState":   sameStates,
		"line":      same(&got.line, &want.line),
		"jammed":    same(&got.jammed, &want.jammed),
		"uncarried": same(&got.uncarried, &want.uncarried),
	} {
		if !equal {
			h.t.Fatalf("%s differs from a recount", part)
		}
	}
}

func TestWhatOthersHaveSeenIsNeverRewrittenOrCancelled(t *testing.T) {
	forEachHistory(t, func(h *host) func() {
		return func() {
			for id, told := range h.told {
				if e := h.box.Find(id); e == nil || string(volume.EncodeOps(e.Op())) != told {
					h.t.Fatalf("operation %v has left this host, and is now %+v", id, e)
				}
			}
		}
	})
}

func TestExactlyWhatOthersHaveSeenIsSealed(t *testing.T) {
	passedOver := 0
	forEachHistory(t, func(h *host) func() {
		return func() {
			sealed := h.box.Sealed()
			for _, e := range h.box.All() {
				_, told := h.told[e.Op().ID]
				if slices.Contains(sealed, e) != told {
					h.t.Fatalf("entry %+v: has left this host is %v", e, told)
				}
				if !told && e.number < h.box.seal.mark && e.op.ID.Origin != h.starts<<32 {
					passedOver++
				}
			}
		}
	})
	if passedOver == 0 {
		t.Error("no history reopened an outbox with an entry that had been passed over")
	}
}

func TestPinsAreExactlyThoseOfTheEntries(t *testing.T) {
	forEachHistory(t, func(h *host) func() {
		return func() {
			h.mishap()
			named := map[content.Ref]bool{}
			for _, e := range h.box.All() {
				named[e.Op().New.Content] = true
			}
			for _, ref := range h.contents {
				if h.cache.Pinned(ref) != named[ref] {
					h.t.Fatalf("%v: pinned is %v, and named by an entry is %v", ref, !named[ref], named[ref])
				}
			}
		}
	})
}

func overlap[T comparable](a, b []T) bool {
	var none T
	return slices.ContainsFunc(a, func(x T) bool { return x != none && slices.Contains(b, x) })
}

func nodesOf(op *volume.Op) []volume.ID   { return []volume.ID{op.Node, op.Other.Node} }
func foldersOf(op *volume.Op) []volume.ID { return []volume.ID{op.From.Dir, op.To.Dir} }
func namesOf(op *volume.Op) []volume.Link { return []volume.Link{op.From, op.To} }

// restsOn reports whether the later operation could have another meaning if it went first.
func restsOn(later, earlier *volume.Op) bool {
	return overlap(nodesOf(later), nodesOf(earlier)) || overlap(namesOf(later), namesOf(earlier)) ||
		earlier.Kind == volume.OpCreate && slices.Contains(foldersOf(later), earlier.Node) ||
		later.Kind == volume.OpRemove && slices.Contains(foldersOf(earlier), later.Node)
}

// related is wider than restsOn. Operations that it does not hold for have no reason to keep their order.
func related(a, b *volume.Op) bool {
	return restsOn(a, b) || overlap(nodesOf(a), foldersOf(b)) || overlap(foldersOf(a), nodesOf(b))
}

// checkOrder fails if an entry is given before one that it rests on. It adds the entries to had.
func (h *host) checkOrder(given []*Entry, had map[volume.ID]bool) {
	all := h.box.All()
	for _, e := range given {
		if had[e.op.ID] {
			h.t.Fatalf("%+v is given twice", e.op)
		}
		for _, earlier := range all[:slices.Index(all, e)] {
			if !had[earlier.op.ID] && !slices.Contains(h.sent, earlier.op) && restsOn(e.op, earlier.op) {
				h.t.Fatalf("%+v is given before %+v", e.op, earlier.op)
			}
		}
		had[e.op.ID] = true
	}
}

// isFirstHalf reports whether an entry frees a name that a later one, which is tied to it and waits, uses.
func (h *host) isFirstHalf(e *Entry) bool {
	return slices.ContainsFunc(h.box.jammed.Values(), func(later *Entry) bool {
		return later != e && later.number <= h.box.tiedUpTo(e) && overlap([]volume.Link{e.op.From}, namesOf(later.op))
	})
}

func TestOnlyWhatDependsOnAJamWaitsBehindIt(t *testing.T) {
	overtakings := 0
	forEachHistory(t, func(h *host) func() {
		return func() {
			if h.random.IntN(3) > 0 {
				return
			}
			h.sendBlocks()
			given := map[volume.ID]bool{}
			h.checkOrder(h.ready(math.MaxInt).Entries, given)
			var waiting []*Entry
			for _, e := range h.box.Uncommitted() {
				theirs := e.op.Host == "there"
				theirsWait := slices.ContainsFunc(waiting, func(w *Entry) bool { return w.op.Host == "there" })
				switch {
				case e.isHeld():
				case given[e.op.ID] && (e.state == stranded || theirs && theirsWait):
					h.t.Fatalf("%+v goes without its content, or before its host's earlier work", e.op)
				case given[e.op.ID]:
					overtakings += min(1, len(waiting))
				case h.isFirstHalf(e):
					waiting = append(waiting, e)
				case theirs || slices.ContainsFunc(waiting, func(w *Entry) bool { return related(e.op, w.op) }):
					waiting = append(waiting, e)
				default:
					h.t.Fatalf("%+v waits for nothing", e.op)
				}
			}
		}
	})
	if overtakings == 0 {
		t.Error("no entry passed a jam")
	}
}

func TestPeerGetsEachEntryOnceAfterThoseThatItRestsOn(t *testing.T) {
	forEachHistory(t, func(h *host) func() {
		box, cursor, had := h.box, new(Cursor), map[volume.ID]bool{}
		return func() {
			if box != h.box {
				// A restart ends the peer's connection.
				box, cursor, had = h.box, new(Cursor), map[volume.ID]bool{}
			}
			if h.random.IntN(3) > 0 {
				return
			}
			most := 1 + h.random.IntN(5)
			given := h.tell(box.ForPeer(cursor, most, false))
			h.checkOrder(given, had)
			for _, e := range box.Uncommitted() {
				if e.isHeld() && had[e.op.ID] || !e.isHeld() && !had[e.op.ID] && len(given) < most {
					h.t.Fatalf("%+v: given to the peer is %v", e, had[e.op.ID])
				}
			}
		}
	})
}
