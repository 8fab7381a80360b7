package merging

import (
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
)

// steps returns every kind of step that a host may take next on the furnished tree. Mark sets its writes apart.
func steps(t judge.Tree, mark string) [][]judge.Call {
	one := func(verb judge.Verb, at, to string) []judge.Call { return []judge.Call{{Verb: verb, Path: at, To: to}} }
	write := func(verb judge.Verb, at, data string) []judge.Call {
		return []judge.Call{{Verb: verb, Path: at, Data: data, Fsync: verb == judge.Append}}
	}
	// The hosts differ in the bits, the value and one of the names that they choose.
	own, bits := mark[:1], map[byte]uint32{'a': 0o044, 'b': 0o100}[mark[0]]
	return [][]judge.Call{
		write(judge.Write, "f", mark), write(judge.Append, "d/f", mark), write(judge.Append, "g", mark),
		write(judge.Write, "h", mark), write(judge.Write, "f", "the same"), write(judge.Write, "d/h", mark),
		judge.SaveByRename("f", mark), judge.SaveWithBackup("f", mark, true), judge.SaveWithBackup("d/f", mark, false),
		one(judge.Unlink, "f", ""), one(judge.Unlink, "g", ""), one(judge.Unlink, "e/g", ""), one(judge.Unlink, "h", ""),
		one(judge.Rename, "f", "h"), one(judge.Rename, "f", own), one(judge.Rename, "h", "f"), one(judge.Rename, "d/f", "f"),
		one(judge.Rename, "g", "d/h"), one(judge.Link, "f", "h"), one(judge.Exchange, "f", "d/f"),
		one(judge.Mkdir, "h", ""), one(judge.Rename, "d", "e/d"), one(judge.Rename, "e", "d/e"), one(judge.Rename, "d", "h"),
		judge.RemoveAll(t, "d"), judge.RemoveAll(t, "e"),
		{{Verb: judge.Chmod, Path: "f", Mode: judge.FileMode ^ bits}},
		{{Verb: judge.Setxattr, Path: "f", To: "user.a", Data: own}},
	}
}

// A history is what one host did offline, and the pending log that came of it.
type history struct {
	calls []judge.Call
	ops   []*volume.Op
}

func furnished(t *testing.T) (*world, *judge.Game) {
	w := newWorld(2)
	g := judge.NewGame(w, 2)
	if err := g.Play(judge.Event{Happening: judge.Calls, Calls: judge.Furnish}, judge.Event{Happening: judge.Gather}); err != nil {
		t.Fatal(err)
	}
	return w, g
}

// histories returns all of up to two steps in which every call succeeds. It adds what they wrote to texts.
func histories(t *testing.T, h int, texts map[content.Ref]string) (all []history) {
	var extend func(done []judge.Call, left int)
	extend = func(done []judge.Call, left int) {
		w, g := furnished(t)
		for _, c := range done {
			result := w.Call(h, c)
			if err := g.Do(h, c, result); err != nil {
				t.Fatal(done, err)
			} else if result != nil {
				return
			}
		}
		maps.Copy(texts, w.texts)
		all = append(all, history{done, opsOf(w.hosts[h].view.Outbox.All())})
		for _, step := range steps(g.Sight(h).Tree, fmt.Sprint(authors[h].Host, left)) {
			if left > 0 && len(step) > 0 {
				extend(slices.Concat(done, step), left-1)
			}
		}
	}
	extend(nil, 2)
	return all
}

type noRecords struct{}

func (noRecords) Node(volume.ID) (*volume.Node, error) { return nil, nil }
func (noRecords) Child(volume.Link) (volume.ID, error) { return volume.ID{}, nil }

// merge returns what the records show after two pending logs.
func (w *world) merge(start []*volume.Node, first, second history) (judge.Sight, error) {
	records := volume.NewOverlay(noRecords{})
	for _, n := range start {
		records.Set(n)
	}
	for _, op := range slices.Concat(first.ops, second.ops) {
		nodes, outcome, _ := volume.Apply(records, op)
		if outcome == volume.Refused {
			return judge.Sight{}, fmt.Errorf("the home refused %+v", op)
		}
		for _, n := range nodes {
			records.Set(n)
		}
	}
	var inConflict []*volume.Node
	for _, id := range records.IDs() {
		if n, _ := records.Node(id); n.InConflict() {
			inConflict = append(inConflict, n)
		}
	}
	return w.look(records, func(dir volume.ID) (names []string) {
		for name := range records.Names(dir) {
			names = append(names, name)
		}
		return names
	}, inConflict)
}

func TestEveryPairOfTwoStepHistoriesInBothOrders(t *testing.T) {
	w, g := furnished(t)
	root, _ := w.home.Now().Node(volume.Root)
	start, server := []*volume.Node{root}, g.All()
	for _, data := range w.log {
		step, _ := volume.DecodeStep(data)
		start = append(start, step.Nodes...)
	}
	sides := [2][]history{histories(t, 0, w.texts), histories(t, 1, w.texts)}
	pairs := len(sides[0]) * len(sides[1])
	t.Logf("%d by %d histories", len(sides[0]), len(sides[1]))
	inParallel(t, uint64(pairs), func(job uint64) error {
		i, k := int(job)/len(sides[1]), int(job)%len(sides[1])
		// The two lists mirror each other, so both orders of half the pairs are all the pairs.
		if k < i {
			return nil
		}
		pair, j := [2]history{sides[0][i], sides[1][k]}, g.Fork()
		for h, side := range pair {
			for _, c := range side.calls {
				must(j.Do(h, c, nil))
			}
		}
		var survivors [2][]string
		for first := range pair {
			shown, err := w.merge(start, pair[first], pair[1-first])
			if err == nil {
				err = j.Check(j.All(), shown)
			}
			if err != nil {
				return fmt.Errorf("a: %v\nb: %v\nwith %s first, %w\n%v\n%v", pair[0].calls, pair[1].calls, authors[first].Host, err, shown.Tree, shown.Conflicts)
			}
			survivors[first] = j.Survivors(shown.Tree, server)
		}
		if !slices.Equal(survivors[0], survivors[1]) {
			return fmt.Errorf("a: %v\nb: %v\n%q survive one order, and %q the other", pair[0].calls, pair[1].calls, survivors[0], survivors[1])
		}
		return nil
	})
}
