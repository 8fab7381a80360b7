package merging

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"math"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// noBlocks serves every cache, since only names travel here.
var noBlocks = sync.OnceValue(func() *seglog.Log {
	log, err := seglog.Open(faultdisk.New(1), seglog.Options{})
	if err != nil {
		panic(err)
	}
	return log
})

func newCache() *cache.Cache { return cache.New(noBlocks(), 1<<30, nil, slog.New(slog.DiscardHandler)) }

// A world is a judge.World.
type world struct {
	home  *home.Volume
	hosts []*host
	// log has the home's entries as they travel.
	log     [][]byte
	devices map[int]device
	texts   map[content.Ref]string
	starts  uint64
	clock   uint32
}

// A device has the log up to a sequence number, and pending operations.
type device struct {
	seq  uint64
	ops  []byte
	ties map[volume.ID]volume.ID
}

// Two hosts are one user's, so that "mine" has all its meanings.
var authors = []volume.Author{{User: "ana", Host: "a"}, {User: "ben", Host: "b"}, {User: "ana", Host: "c"}}

func must(err error) {
	if err != nil {
		panic(err)
	}
}

func newWorld(hosts int) *world {
	w, store := &world{devices: map[int]device{}, texts: map[content.Ref]string{}}, new(memory)
	var b kv.Batch
	root := volume.NewRoot(volume.Attrs{Mode: judge.FolderMode})
	home.CreateAs(&b, []byte("v"), [16]byte{1}, root)
	must(store.Write(&b))
	var err error
	w.home, err = home.Open(store, []byte("v"))
	must(err)
	head, _ := w.home.Head()
	for _, author := range authors[:hosts] {
		h := &host{world: w, author: author}
		must(h.start())
		must(h.view.Jump(mirror.Update{Nodes: []*volume.Node{root}, Position: head}, view.Reckoning{}))
		w.hosts = append(w.hosts, h)
	}
	return w
}

func (w *world) ref(text string) content.Ref {
	ref := content.ChunkRef([]byte(text))
	w.texts[ref] = text
	return ref
}

func (w *world) Call(h int, c judge.Call) error      { return w.hosts[h].call(c) }
func (w *world) Repair(h int, at, keep string) error { return w.hosts[h].repair(at, keep) }

func (w *world) Look(h int) (judge.Sight, error) {
	v := w.hosts[h].tx
	inConflict, errConflicts := v.Conflicts()
	shown, err := w.look(v.Records(), func(dir volume.ID) (names []string) {
		entries, _ := v.Names(dir)
		for _, entry := range entries {
			names = append(names, entry.Name)
		}
		return names
	}, inConflict)
	if rejected, _ := v.Rejections(); len(rejected) > 0 {
		return shown, fmt.Errorf("the home refused %+v", rejected)
	}
	return shown, cmp.Or(errConflicts, err)
}

func (w *world) Happen(e judge.Event) error {
	h := w.hosts[e.Host]
	switch e.Happening {
	case judge.Close:
		return h.closeAll()
	case judge.Crash:
		return h.start()
	case judge.Send:
		return w.send(h, math.MaxInt)
	case judge.SendSome:
		return w.send(h, e.Number)
	case judge.Overtake:
		return w.overtake(h, e.Number)
	case judge.Receive:
		return w.receive(h, uint64(len(w.log)))
	case judge.Revalidate:
		return w.revalidate(h)
	case judge.Record:
		entries, err := h.view.Outbox.ForPeer(new(outbox.Cursor), math.MaxInt, true)
		w.devices[e.Number] = device{h.view.Position().Seq, volume.EncodeOps(opsOf(entries)...), h.view.Outbox.Ties(entries)}
		return err
	case judge.Plug:
		return w.plug(h, w.devices[e.Number])
	}
	err := cmp.Or(w.send(h, math.MaxInt), w.receive(h, uint64(len(w.log))))
	if left := h.view.Outbox.Len(); left > 0 && err == nil {
		return fmt.Errorf("%d operations are still pending", left)
	}
	return err
}

func opsOf(entries []*outbox.Entry) (ops []*volume.Op) {
	for _, e := range entries {
		ops = append(ops, e.Op())
	}
	return ops
}

// ready seals up to most of the operations that the host has not sent. Their content needs no sending here.
func (h *host) ready(most int) (outbox.Batch, error) {
	box := h.view.Outbox
	box.Place(outbox.Terms{})
	blocks, _ := box.NextBlocks(math.MaxInt, most)
	box.Stored(blocks, len(blocks))
	return box.Ready(most, func(outbox.Batch) error { return nil })
}

func (w *world) send(h *host, most int) error {
	batch, err := h.ready(most)
	if err != nil {
		return err
	}
	return w.deliver(h, batch)
}

// overtake has the home refuse one of the first pending files, and sends what passes that.
func (w *world) overtake(h *host, refused int) error {
	box := h.view.Outbox
	defer box.Retry()
	box.Place(outbox.Terms{})
	blocks, _ := box.NextBlocks(math.MaxInt, math.MaxInt)
	if len(blocks) > 0 {
		box.Refuse(blocks[min(refused, len(blocks))-1], errors.New("no room"), false)
	}
	box.Stored(blocks, len(blocks))
	batch, err := box.Ready(math.MaxInt, func(outbox.Batch) error { return nil })
	if err != nil {
		return err
	}
	return w.deliver(h, batch)
}

func (w *world) deliver(h *host, batch outbox.Batch) error {
	ops, err := volume.DecodeOps(volume.EncodeOps(batch.Ops...))
	if err != nil {
		return err
	}
	end, err := w.commit(ops)
	h.view.Outbox.Sent(batch, end.Seq, false)
	return err
}

func (w *world) commit(ops []*volume.Op) (volume.Position, error) {
	return w.home.CommitVia(ops, func(content.Ref) (bool, error) { return true, nil }, func(step volume.Step) error {
		step.Ops = nil
		w.log = append(w.log, step.Encode())
		return nil
	})
}

// receive brings a host the log up to a sequence number.
func (w *world) receive(h *host, seq uint64) error {
	var steps []volume.Step
	for _, data := range w.log[min(seq, h.view.Position().Seq):seq] {
		step, err := volume.DecodeStep(data)
		if err != nil {
			return err
		}
		steps = append(steps, step)
	}
	return cmp.Or(h.view.Advance(steps), h.tx.DropCommitted())
}

// revalidate brings a host the records of the present, and none of the log.
func (w *world) revalidate(h *host) error {
	nodes := map[volume.ID]*volume.Node{}
	for _, data := range w.log {
		step, _ := volume.DecodeStep(data)
		for _, n := range step.Nodes {
			nodes[n.ID] = n
		}
	}
	var sealed []volume.ID
	for _, e := range h.view.Outbox.Sealed() {
		sealed = append(sealed, e.Op().ID)
	}
	head, _ := w.home.Head()
	ordered, errOrdered := w.home.Now().Ordered(sealed)
	errJump := h.view.Jump(mirror.Update{Nodes: slices.Collect(maps.Values(nodes)), Position: head}, view.Reckoning{Ordered: ordered})
	// Work passes between users here, so the summary is of all.
	var recent volume.Recent
	for _, data := range w.log {
		step, _ := volume.DecodeStep(data)
		recent.Add(step.Results)
	}
	return errors.Join(errOrdered, errJump, h.tx.AddRecent(head.Seq, recent))
}

func (w *world) plug(h *host, d device) error {
	ops, err := volume.DecodeOps(d.ops)
	if err = cmp.Or(err, w.receive(h, d.seq)); err != nil {
		return err
	}
	var (
		history  view.History
		entries  []outbox.Work
		withheld error
	)
	history.CatchUp(h.tx)
	shown, err := w.home.At(h.view.Position().Seq)
	if err != nil {
		return err
	}
	for _, op := range ops {
		e, pending := history.Admit(h.tx, op)
		if !pending || h.view.Outbox.Find(op.ID) != nil {
			continue
		}
		e.Tie = d.ties[op.ID]
		entries = append(entries, e)
		// A restart makes a cache forget deleted nodes, and it cannot foresee what becomes of work on those.
		for _, step := range op.Steps() {
			for _, id := range []volume.ID{step.Node, step.Other.Node, step.To.Dir} {
				known, _ := h.view.Node(id)
				if there, _ := shown.Node(id); known == nil && there != nil {
					withheld = judge.ErrWithheld
				}
			}
		}
		if ordered, _ := shown.Ordered([]volume.ID{op.ID}); e.Unsure && len(ordered) == 0 {
			withheld = judge.ErrWithheld
		}
	}
	if len(entries) == 0 {
		return nil
	}
	err = h.tx.Adopt(mirror.Update{}, entries)
	var ids []volume.ID
	for _, op := range ops {
		ids = append(ids, op.ID)
	}
	_, errSeal := h.view.Outbox.Seal(ids)
	return cmp.Or(err, errSeal, withheld)
}
