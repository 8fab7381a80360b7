package view_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

var must = hosttest.Must

// A world is a host that has every record of its home, and reads the log only when it is told to.
type world struct {
	*hosttest.Host
	t      *testing.T
	home   *hosttest.Home
	random *rand.Rand
	texts  int
}

func newWorld(t *testing.T, seed uint64) *world {
	w := &world{t: t, home: hosttest.NewHome("main"), random: rand.New(rand.NewPCG(seed, 0))}
	w.Host = hosttest.New(t, w.home)
	must(t, w.View.Jump(mirror.Update{Nodes: []*volume.Node{w.home.Node(".")}, Position: w.home.Head()}, view.Reckoning{}))
	return w
}

func (w *world) advance() { must(w.t, w.View.Advance(w.home.Since(w.View.Position().Seq))) }

var someNames = []string{"a", "b", "c", "d", "e", "f"}

// anyName returns a name in some folder, and the node that has it, if any.
func (w *world) anyName(records volume.Records) (volume.Link, *volume.Node) {
	for dir := volume.Root; ; {
		l := volume.Link{Dir: dir, Name: someNames[w.random.IntN(len(someNames))]}
		id, _ := records.Child(l)
		n, _ := records.Node(id)
		if n == nil || n.Kind != volume.Dir || w.random.IntN(3) == 0 {
			return l, n
		}
		dir = id
	}
}

// anyText returns content that the home and the cache both have. Two hosts now and then write the same.
func (w *world) anyText() content.Ref {
	w.texts += w.random.IntN(2)
	block := fmt.Append(nil, "text ", w.texts)
	ref := content.ChunkRef(block)
	w.Cache.Put(ref, block)
	must(w.t, w.home.Save(ref, block))
	return ref
}

// anyOp returns an unsigned change that POSIX allows on some records.
func (w *world) anyOp(records volume.Records) volume.Op {
	for {
		from, n := w.anyName(records)
		to, other := w.anyName(records)
		op := volume.Op{Kind: volume.OpCreate, To: from, New: volume.Values{Kind: volume.Dir}}
		switch choice := w.random.IntN(8); {
		case n == nil && choice < 3:
		case n == nil:
			op.New = volume.Values{Kind: volume.File, Content: w.anyText()}
		case choice < 2 && n.Kind == volume.File:
			op = volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent}.On(n)
			op.New.Content = w.anyText()
		case choice == 2:
			op = volume.Op{Kind: volume.OpUpdate, Set: volume.SetMode}.On(n)
			op.New.Mode = n.Mode ^ 1<<w.random.IntN(3)
		case choice < 5:
			op = volume.Op{Kind: volume.OpRemove, From: from}.On(n)
		case choice == 5:
			op = volume.Op{Kind: volume.OpLink, To: to}.On(n)
		case other != nil && other.ID == n.ID:
			continue
		default:
			op = volume.Op{Kind: volume.OpRename, From: from, To: to}.On(n)
			if other != nil {
				op.Other = other.Sighting()
			}
		}
		if volume.Precheck(records, w.Author.Sign(op)) == nil {
			return op
		}
	}
}

func (w *world) changeHere() {
	var op volume.Op
	w.View.Read(func(tx *view.Tx) { op = w.anyOp(tx.Records()) })
	must(w.t, w.Do(op))
}

// changeElsewhere orders a change from a host that may be a little behind.
func (w *world) changeElsewhere() {
	seq := w.home.Head().Seq
	seq -= min(seq, w.random.Uint64N(8)/3)
	w.home.Do(w.t, w.anyOp(w.home.At(seq)))
}

// send orders some of the pending work.
func (w *world) send() {
	box := w.View.Outbox
	box.Place(outbox.Terms{})
	blocks, _ := box.NextBlocks(math.MaxInt, math.MaxInt)
	box.Stored(blocks, len(blocks))
	b, errReady := box.Ready(1+w.random.IntN(3), func(outbox.Batch) error { return nil })
	seq, errCommit := w.home.Commit(w.t.Context(), b.Ops)
	must(w.t, errReady, errCommit)
	box.Sent(b, seq, false)
}

// shown returns the record at each path of a view, without the number of the entry that wrote it.
func shown(t *testing.T, v *view.View) map[string]*volume.Node {
	all := map[string]*volume.Node{}
	var visit func(tx *view.Tx, id volume.ID, at string)
	visit = func(tx *view.Tx, id volume.ID, at string) {
		n, errNode := tx.Node(id)
		names, errNames := tx.Names(id)
		must(t, errNode, errNames)
		// Decoding gives empty lists one form.
		n, err := volume.DecodeNode(volume.EncodeNodes(n))
		must(t, err)
		n.Seq, all[at] = 0, n
		for _, name := range names {
			visit(tx, name.ID, at+"/"+name.Name)
		}
	}
	v.Read(func(tx *view.Tx) { visit(tx, volume.Root, ".") })
	return all
}

func (w *world) checkAgainstFreshView() {
	got, want := shown(w.t, w.View), shown(w.t, w.OpenView())
	for at := range want {
		if !reflect.DeepEqual(got[at], want[at]) {
			w.t.Fatalf("%s is\n%+v\nand in a fresh view\n%+v", at, got[at], want[at])
		}
	}
	if len(got) != len(want) {
		w.t.Fatalf("the view has %d paths, and a fresh one %d", len(got), len(want))
	}
}

func TestAdvancedViewShowsWhatAFreshOneDoes(t *testing.T) {
	// In this history another host adds to a folder that a pending conflict copy lies beside.
	seeds := []uint64{1288}
	for seed := range uint64(40) {
		seeds = append(seeds, seed)
	}
	for _, seed := range seeds {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			w := newWorld(t, seed)
			for range 12 {
				w.changeElsewhere()
			}
			w.advance()
			for range 4 {
				for range 1 + w.random.IntN(4) {
					w.changeHere()
				}
				// Work that has been cancelled leaves its times in a view until that predicts again.
				w.View = w.OpenView()
				for round := 0; round < 6 && w.View.Outbox.Len() > 0; round++ {
					for range w.random.IntN(3) {
						w.changeElsewhere()
					}
					if w.random.IntN(4) == 0 {
						w.send()
					}
					w.advance()
					w.checkAgainstFreshView()
				}
				w.View = w.OpenView()
			}
		})
	}
}

func TestAnotherHostsChangeBesidePendingCreationsPredictsNoneAgain(t *testing.T) {
	const pending = 200
	w := newWorld(t, 0)
	for i := range pending {
		w.Create(fmt.Sprint("mine", i), "")
	}
	// Predicting a creation makes a new record of its file.
	predictedAgain := func(change func()) (count int) {
		var before []*volume.Node
		for _, e := range w.View.Outbox.All() {
			n, _ := w.View.Node(e.Op().Node)
			before = append(before, n)
		}
		change()
		w.advance()
		for _, old := range before {
			if n, _ := w.View.Node(old.ID); n != old {
				count++
			}
		}
		w.checkAgainstFreshView()
		return count
	}
	at := func(name string) volume.Link { return volume.Link{Dir: volume.Root, Name: name} }
	for _, c := range []struct {
		what   string
		change func()
		want   int
	}{
		{"a creation", func() { w.home.Create(t, "theirs", "text") }, 0},
		{"a move", func() {
			w.home.Do(t, volume.Op{Kind: volume.OpRename, From: at("theirs"), To: at("moved")}.On(w.home.Node("theirs")))
		}, 0},
		{"a deletion", func() { w.home.Do(t, volume.Op{Kind: volume.OpRemove, From: at("moved")}.On(w.home.Node("moved"))) }, 0},
		{"a creation under a pending name", func() { w.home.Create(t, "mine7", "text") }, pending},
	} {
		if got := predictedAgain(c.change); got != c.want {
			t.Errorf("%s predicted %d creations again, not %d", c.what, got, c.want)
		}
	}
}
