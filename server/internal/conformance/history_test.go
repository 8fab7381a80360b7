package conformance

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

var seeds = flag.Int("seeds", 0, "how many histories to collect; 0 means a few")

// An interrupted store runs between before each exclusive section, which is wherever a collection can be overtaken.
type interrupted struct {
	kv.Shared
	between func()
}

func (s *interrupted) Exclusive(name string, do func(kv.Store) error) error {
	if between := s.between; between != nil {
		s.between = nil
		between()
		s.between = between
	}
	return s.Shared.Exclusive(name, do)
}

// A tree has the content of each path. Folders end with a slash.
type tree map[string]content.Ref

// A history is a volume under random work, with all that it has ever shown.
type history struct {
	*testing.T
	random            *rand.Rand
	store             *interrupted
	collector, writer *home.Volume
	// trees and times have each state, and a moment at which it was the head.
	trees []tree
	times []time.Time
	// made has every node that there has been, and files all the content.
	made  []volume.ID
	files []content.Ref
	// edits has the chunks that may be stored as deltas.
	edits [][]byte
	// pin is the state that the one cache holds, or -1, and entrusted what it has sent since.
	pin       int
	entrusted []content.Ref
}

func collectionKeepsWhatItMustAndNoMore(t *testing.T, s subject) {
	count := *seeds
	if count == 0 {
		if count = 1; s.one.Alone() {
			count = 12
		}
	}
	for seed := range uint64(count) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			check(t, home.Purge(t.Context(), s.one, prefix))
			h := &history{T: t, random: rand.New(rand.NewPCG(seed, 0)), store: &interrupted{Shared: s.one}, pin: -1, made: []volume.ID{volume.Root}}
			both := subject{one: h.store, other: s.other}
			if s.one.Alone() {
				both.other = h.store
			}
			h.collector, h.writer = newVolume(t, both)
			h.note()
			for range 5 {
				for range 14 {
					h.work()
				}
				h.collect()
			}
			h.collectTheRest()
		})
	}
}

func pick[T any](h *history, among []T) T { return among[h.random.IntN(len(among))] }

// filler is a full chunk that is mostly zeros.
var filler = append(make([]byte, content.ChunkSize-100), noise(99, 100)...)

// edit changes a little of an earlier chunk, which is mostly the latest and may be gone. Or it gives one again.
func (h *history) edit() (older content.Ref, chunk []byte) {
	if len(h.edits) == 0 {
		h.edits = [][]byte{noise(100, 4000)}
	}
	last := h.edits[len(h.edits)-1]
	base := pick(h, [][]byte{last, last, pick(h, h.edits)})
	if h.random.IntN(8) == 0 {
		return content.ChunkRef(base), pick(h, h.edits)
	}
	chunk = slices.Concat(base[:len(base)-h.random.IntN(20)], noise(100+len(h.edits), 10))
	h.edits = append(h.edits, chunk)
	return content.ChunkRef(base), chunk
}

// send gives the volume a chunk, a recipe or a recipe of recipes, whose pieces other files may share.
func (h *history) send() content.Ref {
	in, chunk := h.writer.Blocks.Intake(), noise(h.random.IntN(25), 100)
	var older content.Ref
	if h.random.IntN(3) > 0 {
		older, chunk = h.edit()
	}
	ref := content.ChunkRef(chunk)
	err := in.Take(ref, chunk, older)
	// The chunk comes after a hole of so many.
	if holes := pick(h, []int{0, 0, 1, 2, content.Fanout + 1, 2*content.Fanout + 1}); holes > 0 && err == nil {
		digests := append(make([]content.Digest, holes), ref.Digest)
		if h.random.IntN(4) == 0 {
			// Recipes that are much alike may rest on each other.
			copy(digests[:holes], slices.Repeat([]content.Digest{content.ChunkRef(filler).Digest}, min(holes, 200)))
			digests[0] = pick(h, []content.Digest{digests[0], {}})
			digests[holes/2] = pick(h, []content.Digest{content.ChunkRef(filler).Digest, {}})
			check(h, in.Put(content.ChunkRef(filler), filler))
		}
		ref, err = content.Assemble(int64(holes)*content.ChunkSize+ref.Size, digests, in.Put)
	}
	check(h, errors.Join(err, in.Flush()))
	h.files = append(h.files, ref)
	return ref
}

// work is that of hosts that may be far behind: it names deleted nodes, old states and content that may be gone.
func (h *history) work() {
	now := h.writer.Now()
	n, err := now.Node(pick(h, h.made))
	check(h, err)
	op := creation(fmt.Sprint("f", h.random.IntN(8)), content.Ref{})
	snapshot := volume.Link{Dir: volume.Snapshots, Name: fmt.Sprint("s", h.random.IntN(2))}
	if dir, _ := now.Node(pick(h, h.made)); dir != nil && dir.Kind == volume.Dir {
		op.To.Dir = dir.ID
	}
	switch action := h.random.IntN(14); {
	case action == 0:
		op.New.Kind = volume.Dir
	case action <= 2 && len(h.files) > 0:
		op.New.Content = pick(h, h.files)
	case action == 3:
		op.Kind, op.Node, op.To, op.New = volume.OpLink, volume.Snapshot(uint64(h.random.IntN(len(h.trees)))).Of(volume.Root), snapshot, volume.Values{}
		if top, _ := now.Child(snapshot); !top.IsZero() {
			op.Kind, op.Node, op.From, op.To = volume.OpRemove, top, snapshot, volume.Link{}
		}
	case action == 4:
		h.movePin()
		return
	case action == 5:
		h.restore()
		return
	case action == 6 || n == nil || len(n.Links) == 0:
		op.New.Content = h.send()
	case action <= 8 && n.Kind == volume.File:
		op.Kind, op.Node, op.Base, op.Set, op.New.Content = volume.OpUpdate, n.ID, n.Version, volume.SetContent, h.send()
	case action == 9:
		op.Kind, op.Node, op.From = volume.OpRename, n.ID, n.Links[0]
	case action == 10:
		op.Kind, op.Node = volume.OpLink, pick(h, h.made)
	default:
		op.Kind, op.Node, op.From, op.Base = volume.OpRemove, n.ID, n.Links[0], n.Version
	}
	if _, err := h.writer.Commit([]*volume.Op{op}); !errors.As(err, new(*home.MissingError)) {
		check(h, err)
	}
	if op.Kind == volume.OpCreate {
		h.made = append(h.made, op.ID)
	}
	h.note()
}

func (h *history) movePin() {
	switch h.random.IntN(3) {
	case 0:
		_, err := h.writer.Retention.ReleasePins(time.Now(), func(home.Pin) bool { return true })
		check(h, err)
		h.pin, h.entrusted = -1, nil
	default:
		receipts, err := h.writer.Blocks.Receipts()
		h.pin = len(h.trees) - 1
		check(h, errors.Join(err, h.writer.Retention.Pin(home.Pin{Cache: 1, Seq: uint64(h.pin), Receipts: receipts, Renewed: time.Now()}, true)))
		h.entrusted = []content.Ref{h.send()}
		old := pick(h, h.files)
		held, err := h.writer.Blocks.Spare([]content.Ref{old})
		if check(h, err); held[0] {
			h.entrusted = append(h.entrusted, old)
		}
	}
}

func (h *history) restore() {
	head := uint64(len(h.trees) - 1)
	to := pick(h, append(h.snapshots(head), head))
	check(h, h.writer.Restore(volume.Restoration{To: to, From: head, Origin: volume.Random()}, func(ops []*volume.Op) error {
		_, err := h.writer.Commit(ops)
		return err
	}))
	if h.note(); !maps.Equal(h.trees[len(h.trees)-1], h.trees[to]) {
		h.Fatalf("restoring state %d gave %v, want %v", to, h.trees[len(h.trees)-1], h.trees[to])
	}
}

// snapshots returns the states that have names in a state.
func (h *history) snapshots(seq uint64) (states []uint64) {
	state, err := h.writer.At(seq)
	check(h, err)
	check(h, state.List(volume.Snapshots, false, func(top *volume.Node) error {
		states = append(states, top.ID.Era().Seq())
		return nil
	}))
	return states
}

func (h *history) note() {
	if head, _ := h.writer.Head(); int(head.Seq) == len(h.trees) {
		h.trees, h.times = append(h.trees, h.read(volume.Root)), append(h.times, time.Now())
		// No two entries may have the same time.
		time.Sleep(2 * time.Microsecond)
	}
}

func (h *history) read(top volume.ID) tree {
	found, state := tree{}, h.writer.Now()
	var walk func(dir volume.ID, at string) error
	walk = func(dir volume.ID, at string) error {
		names, err := state.Names(dir, "", 999)
		for i := 0; i < len(names) && err == nil; i++ {
			var n *volume.Node
			if n, err = state.Named(names[i].ID); err == nil && n.Kind == volume.Dir {
				found[path.Join(at, names[i].Name)+"/"], err = content.Ref{}, walk(n.ID, path.Join(at, names[i].Name))
			} else if err == nil {
				found[path.Join(at, names[i].Name)] = n.Content
			}
		}
		return err
	}
	check(h, walk(top, ""))
	return found
}
