package outbox

import (
	"errors"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
)

// A host plays the view and the uploader around one outbox, and keeps a model of what others have been told.
type host struct {
	t      *testing.T
	random *rand.Rand
	disk   *faultdisk.Disk
	store  *fillable
	cache  *cache.Cache
	author *Author
	other  *volume.Origin
	box    *Outbox
	starts uint64
	// home has the ordered operations' records, and shown those of the pending ones too.
	home, shown *volume.Overlay
	nodes       []volume.ID
	contents    []content.Ref

	// told has the encoding of each pending operation that someone else has seen.
	told map[volume.ID]string
	// sent lists the operations that the home has taken, in its order, until the log brings them.
	sent []*volume.Op
}

// A fillable is a store that takes nothing while it is full.
type fillable struct {
	*seglog.Log
	full bool
}

func (s *fillable) Write(b *kv.Batch) error {
	if s.full {
		return syscall.ENOSPC
	}
	return s.Log.Write(b)
}

type noRecords struct{}

func (noRecords) Node(volume.ID) (*volume.Node, error) { return nil, nil }
func (noRecords) Child(volume.Link) (volume.ID, error) { return volume.ID{}, nil }

func newHost(t *testing.T, seed uint64) *host {
	h := &host{
		t: t, random: rand.New(rand.NewPCG(seed, 0)), disk: faultdisk.New(seed), other: volume.OriginAt(1 << 60),
		home: volume.NewOverlay(noRecords{}), nodes: []volume.ID{volume.Root}, told: map[volume.ID]string{},
	}
	h.home.Set(volume.NewRoot(volume.Attrs{Mode: 0o755}))
	h.open()
	t.Cleanup(func() { _ = h.store.Close() })
	return h
}

func (h *host) must(err error) {
	h.t.Helper()
	if err != nil {
		h.t.Fatal(err)
	}
}

func (h *host) open() {
	log, err := seglog.Open(h.disk, seglog.Options{SegmentSize: 16 << 10})
	h.must(err)
	h.starts++
	roomy := func() (free, index int64) { return 1 << 40, 0 }
	h.store, h.cache = &fillable{Log: log}, cache.New(log, 1<<30, roomy, slog.New(slog.DiscardHandler))
	h.author = &Author{Author: volume.Author{Host: "here"}, Origin: volume.OriginAt(h.starts << 32), Store: h.store}
	h.box, err = Open(h.store, h.cache, h.author, new(wake.Signal))
	h.must(err)
	h.predict()
}

// reopen starts again on what a crash or a power cut has left of the disk.
func (h *host) reopen(left *faultdisk.Disk) {
	_ = h.store.Close()
	h.disk, h.sent = left, nil
	h.open()
}

func (h *host) forecast(records *volume.Overlay, op *volume.Op) (f Forecast, nodes []*volume.Node) {
	nodes, outcome, err := volume.Apply(records, op)
	h.must(err)
	f.Clean = outcome == volume.Applied
	for _, n := range nodes {
		f.Touched, f.Deletes = append(f.Touched, n.ID), f.Deletes || n.Deleted
	}
	for _, dir := range foldersOf(op) {
		for n, _ := records.Node(dir); n != nil; n, _ = records.Node(n.Parent()) {
			f.Folders = append(f.Folders, n.ID)
			if len(n.Links) == 0 {
				break
			}
		}
	}
	return f, nodes
}

func (h *host) lay(records *volume.Overlay, op *volume.Op) Forecast {
	f, nodes := h.forecast(records, op)
	for _, n := range nodes {
		records.Set(n)
	}
	return f
}

func (h *host) predict() {
	h.shown = volume.NewOverlay(h.home)
	_, err := h.box.Forecast(func(op *volume.Op) (Forecast, error) { return h.lay(h.shown, op), nil })
	h.must(err)
}

func (h *host) node(id volume.ID) *volume.Node {
	n, _ := h.shown.Node(id)
	return n
}

func (h *host) anyNode(wanted func(*volume.Node) bool) *volume.Node {
	for _, i := range h.random.Perm(len(h.nodes)) {
		if n := h.node(h.nodes[i]); n != nil && !n.Deleted && wanted(n) {
			return n
		}
	}
	return nil
}

// newContent returns a file that no other equals. Unless it is cached, it is on another host alone.
func (h *host) newContent(cached bool) content.Ref {
	block := fmt.Append(nil, "content ", len(h.contents))
	ref := content.ChunkRef(block)
	h.contents = append(h.contents, ref)
	if cached {
		h.cache.Put(ref, block)
	}
	return ref
}

// anyOp returns an unsigned change that POSIX allows.
func (h *host) anyOp(cached bool) volume.Op {
	for {
		dir := h.anyNode(func(n *volume.Node) bool { return n.Kind == volume.Dir })
		to := volume.Link{Dir: dir.ID, Name: string(rune('a' + h.random.IntN(4)))}
		n := h.anyNode(func(n *volume.Node) bool { return n.ID != volume.Root })
		op := volume.Op{Kind: volume.OpCreate, To: to, New: volume.Values{Kind: volume.File}}
		switch choice := h.random.IntN(10); {
		case choice == 0:
			op.New.Kind = volume.Dir
		case choice == 1 && n != nil && n.Kind == volume.File:
			op.New.Content = n.Content
		case choice < 4 || n == nil:
			op.New.Content = h.newContent(cached)
		case choice < 6 && n.Kind == volume.File:
			op = volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent}.On(n)
			op.New.Content = h.newContent(cached)
		case choice < 7:
			op = volume.Op{Kind: volume.OpUpdate, Set: volume.SetMode}.On(n)
			op.New.Mode = n.Mode ^ 0o100
		case choice < 8:
			op = volume.Op{Kind: volume.OpRemove, From: n.Links[0]}.On(n)
		default:
			op = volume.Op{Kind: volume.OpRename, From: n.Links[0], To: to}.On(n)
			if id, _ := h.shown.Child(to); id == n.ID {
				continue
			} else if !id.IsZero() {
				op.Other = h.node(id).Sighting()
			}
		}
		trial := op
		trial.ID = volume.ID{Origin: 1, Counter: 1}
		if op.Kind == volume.OpCreate {
			trial.Node = trial.ID
		}
		if volume.Precheck(h.shown, &trial) == nil {
			return op
		}
	}
}

// add makes a change of this host's.
func (h *host) add(op *volume.Op, when Release) error {
	f, nodes := h.forecast(h.shown, op)
	var deleted *volume.Node
	for _, n := range nodes {
		if n.Deleted && h.node(n.ID).Live() {
			deleted = n
		}
	}
	effect, err := h.box.Add(Addition{Op: op, Path: op.To.Name, When: when, Forecast: f, Deleted: deleted})
	if err == nil {
		h.cache.ReleaseAll(effect.Orphans)
		h.lay(h.shown, op)
		h.noteNode(op)
	}
	return err
}

func (h *host) noteNode(op *volume.Op) {
	if op.Kind == volume.OpCreate {
		h.nodes = append(h.nodes, op.Node)
	}
}

func (h *host) change() {
	op, when := h.author.Sign(h.anyOp(true)), AtOnce
	if op.WritesContent() && h.random.IntN(3) == 0 {
		when = WhenPublished
		if op.Kind == volume.OpCreate {
			when = WhenSaved
		}
	}
	h.must(h.add(op, when))
}

func (h *host) changeOnFullDisk() {
	op, before := h.author.Sign(h.anyOp(true)), h.box.All()
	h.store.full = true
	err := h.add(op, AtOnce)
	h.store.full = false
	// Cancelling what was never saved needs no write.
	if err != nil && (!errors.Is(err, syscall.ENOSPC) || !slices.Equal(h.box.All(), before)) {
		h.t.Fatalf("a change that failed with %v has left %d entries of %d", err, h.box.Len(), len(before))
	}
}

func (h *host) publish() {
	n := h.anyNode(func(*volume.Node) bool { return true })
	effect, _, err := h.box.Publish(n.ID, func(dir volume.ID) volume.Time { return h.node(dir).Mtime })
	h.must(err)
	h.cache.ReleaseAll(effect.Orphans)
}

func (h *host) apply(c Change) {
	var b kv.Batch
	effect, err := h.box.Apply(c, &b, func() error { return h.store.Write(&b) })
	h.must(errors.Join(err, h.store.Sync()))
	h.cache.ReleaseAll(effect.Orphans)
	h.predict()
}

// adopt takes in a change of another host's, whose content stays there.
func (h *host) adopt() {
	op := h.anyOp(false)
	op.ID, op.Host = h.other.Next(), "there"
	if op.Kind == volume.OpCreate {
		op.Node = op.ID
	}
	h.noteNode(&op)
	h.told[op.ID] = string(volume.EncodeOps(&op))
	h.apply(Change{Adopted: []Work{{Op: &op, Path: op.To.Name}}})
}

// tell notes that some entries have left this host. Their seal is made durable first.
func (h *host) tell(entries []*Entry, err error) []*Entry {
	h.must(errors.Join(err, h.store.Sync()))
	for _, e := range entries {
		h.told[e.Op().ID] = string(volume.EncodeOps(e.Op()))
	}
	return entries
}

var withKeepers = Terms{Keepers: true}

var errAway = errors.New("its host is away")

// sendBlocks gives the home all content that is here, and fails to find the rest.
func (h *host) sendBlocks() {
	h.box.Place(withKeepers)
	blocks, _ := h.box.NextBlocks(math.MaxInt, math.MaxInt)
	h.box.Stored(blocks, len(blocks))
	for _, e := range h.box.Seeking(math.MaxInt) {
		h.box.Strand(e, errAway)
	}
}

func (h *host) ready(most int) Batch {
	b, err := h.box.Ready(most, func(Batch) error { return nil })
	h.tell(b.Entries, err)
	return b
}

func (h *host) commit(b Batch) {
	h.sent = append(h.sent, b.Ops...)
	h.box.Sent(b, 1, false)
}

// find has the home turn out to have the content of one entry that waits.
func (h *host) find() {
	h.box.SeekAgain()
	h.box.FoundAtHome(h.box.Seeking(1))
}

// follow brings the log's results for all that was sent.
func (h *host) follow() {
	var c Change
	for _, op := range h.sent {
		if e := h.box.Find(op.ID); e != nil && !slices.Contains(c.Gone, e) {
			c.Gone = append(c.Gone, e)
			h.lay(h.home, op)
			delete(h.told, op.ID)
		}
	}
	h.sent = nil
	h.apply(c)
}

func (h *host) disconnect() {
	h.box.Disconnected()
	h.sent = nil
}

func (h *host) recordOnVA() {
	taken := h.tell(h.box.ForVA(6, false, func(*Entry, []content.Piece) Choice { return Choice(h.random.IntN(4)) }))
	var b kv.Batch
	h.box.Carry(taken, &b)
	h.must(h.box.write(&b))
}

// step does one thing at random.
func (h *host) step() {
	switch choice := h.random.IntN(40); {
	case choice < 18:
		h.change()
	case choice < 21:
		h.publish()
	case choice < 24:
		h.adopt()
	case choice < 28:
		h.sendBlocks()
	case choice < 31:
		h.commit(h.ready(1 + h.random.IntN(6)))
	case choice < 33:
		h.follow()
	case choice < 35:
		h.find()
	case choice == 35:
		h.changeOnFullDisk()
	case choice == 36:
		h.disconnect()
	case choice == 37:
		h.recordOnVA()
	case choice == 38:
		h.reopen(h.disk.Restart())
	default:
		h.reopen(h.disk.Reboot())
	}
}

// forEachHistory takes hosts through seeded histories. Start returns what to do after each step of one.
func forEachHistory(t *testing.T, start func(*host) (afterStep func())) {
	for seed := range uint64(20) {
		t.Run(fmt.Sprint("seed ", seed), func(t *testing.T) {
			h := newHost(t, seed)
			afterStep := start(h)
			for range 100 {
				h.step()
				afterStep()
			}
		})
	}
}
