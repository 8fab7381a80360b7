package hosttest

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A Home is a volume in memory, with no users and no keepers. It is safe for concurrent use.
type Home struct {
	// The embedded nil makes the calls that are left out panic.
	remote.Home
	identity  []byte
	elsewhere *volume.Origin
	grown     wake.Signal

	mu sync.Mutex
	// states has the records at each sequence number, each laid over the one before.
	states  []*volume.Overlay
	ids     map[volume.ID]bool
	log     []volume.Step
	results map[volume.ID]volume.Result
	blocks  map[content.Ref][]byte
	calls   map[string]int
}

type noRecords struct{}

func (noRecords) Node(volume.ID) (*volume.Node, error) { return nil, nil }
func (noRecords) Child(volume.Link) (volume.ID, error) { return volume.ID{}, nil }

// NewHome returns an empty volume. Homes of one identity are copies of one volume.
func NewHome(identity string) *Home {
	empty := volume.NewOverlay(noRecords{})
	empty.Set(volume.NewRoot(volume.Attrs{Mode: 0o755}))
	return &Home{
		identity: []byte(identity), elsewhere: volume.OriginAt(2 << 32),
		states: []*volume.Overlay{empty}, ids: map[volume.ID]bool{volume.Root: true},
		results: map[volume.ID]volume.Result{}, blocks: map[content.Ref][]byte{}, calls: map[string]int{},
	}
}

// call counts a call, and locks the home until the result is called.
func (h *Home) call(name string) (done func()) {
	h.mu.Lock()
	h.calls[name]++
	return h.mu.Unlock
}

// Calls counts those of a method so far. For Fetch and Store it counts blocks.
func (h *Home) Calls(method string) int {
	defer h.call("Calls")()
	return h.calls[method]
}

// Head is the position of the newest state.
func (h *Home) Head() volume.Position {
	defer h.call("Head")()
	return h.positionAt(uint64(len(h.log)))
}

func (h *Home) positionAt(seq uint64) volume.Position {
	if seq == 0 {
		return volume.Position{Chain: [16]byte{1}}
	}
	return h.log[seq-1].Position()
}

// At returns the records at a sequence number.
func (h *Home) At(seq uint64) volume.Records {
	defer h.call("At")()
	return h.states[seq]
}

// Since returns the log after a sequence number.
func (h *Home) Since(seq uint64) []volume.Step {
	defer h.call("Since")()
	return slices.Clone(h.log[seq:])
}

// Save stores a block. It is a content.Saver.
func (h *Home) Save(ref content.Ref, block []byte) error {
	defer h.call("Save")()
	h.blocks[ref] = slices.Clone(block)
	return nil
}

// Load is a content.Loader.
func (h *Home) Load(p content.Piece) ([]byte, error) {
	defer h.call("Load")()
	return h.load(p)
}

func (h *Home) load(p content.Piece) ([]byte, error) {
	if block, found := h.blocks[p.Ref]; found {
		return block, nil
	}
	return nil, remote.ErrIncomplete
}

// A connection is one use of a home. A link tells its connections apart by identity.
type connection struct{ *Home }

func (*connection) Has(transport.Capability) bool { return false }
func (*connection) Deltas() bool                  { return false }
func (*connection) Close() error                  { return nil }

func (c *connection) Hello(context.Context) (remote.Greeting, error) {
	head := c.Head()
	root, err := c.At(head.Seq).Node(volume.Root)
	return remote.Greeting{Identity: c.identity, Head: head, Root: root}, err
}

func (c *connection) Follow(ctx context.Context, at volume.Position, paused bool, apply func(volume.Entry) error) error {
	done := c.call("Follow")
	known := at.Seq <= uint64(len(c.log)) && c.positionAt(at.Seq) == at
	done()
	if !known {
		return remote.ErrDiverged
	}
	for {
		grown, steps := c.grown.Next(), c.Since(at.Seq)
		if paused {
			steps = nil
		}
		at.Seq += uint64(len(steps))
		for _, step := range append(steps, volume.Step{}) {
			if err := apply(step.Entry); err != nil {
				return err
			}
		}
		select {
		case <-grown:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

// find returns the records at a sequence number that a request wants.
func (c *connection) find(method string, seq uint64, wanted func(*volume.Node) bool) (page remote.Page) {
	defer c.call(method)()
	for id := range c.ids {
		if n, _ := c.states[seq].Node(id); n != nil && wanted(n) {
			page.Nodes = append(page.Nodes, n)
		}
	}
	return page
}

func (c *connection) GetAttr(_ context.Context, seq uint64, l volume.Link, _ bool) (remote.Page, error) {
	return c.find("GetAttr", seq, func(n *volume.Node) bool {
		return slices.Contains(n.Names(), l) || l == volume.Link{Dir: n.ID}
	}), nil
}

func (c *connection) List(_ context.Context, seq uint64, l remote.Listing, take func(remote.Page) error) error {
	page := c.find("List", seq, func(n *volume.Node) bool {
		return slices.ContainsFunc(n.Names(), func(name volume.Link) bool { return name.Dir == l.Folders[0] })
	})
	page.Listed = l.Folders[:1]
	return take(page)
}

func (c *connection) Conflicts(_ context.Context, seq uint64, take func(remote.Page) error) error {
	return take(c.find("Conflicts", seq, (*volume.Node).InConflict))
}

func (c *connection) Validate(
	_ context.Context, seq uint64, ids []volume.ID, _ []uint64, _ bool, take func(remote.Page) error,
) error {
	page := c.find("Validate", seq, func(n *volume.Node) bool { return slices.Contains(ids, n.ID) })
	page.Unknown = slices.DeleteFunc(slices.Clone(ids), func(id volume.ID) bool {
		return slices.ContainsFunc(page.Nodes, func(n *volume.Node) bool { return n.ID == id })
	})
	return take(page)
}

func (c *connection) Ordered(_ context.Context, _ uint64, ops []volume.ID) (results []volume.Result, _ error) {
	defer c.call("Ordered")()
	for _, op := range ops {
		if r, found := c.results[op]; found {
			results = append(results, r)
		}
	}
	return results, nil
}

func (*connection) Recent(_ context.Context, seq uint64) (volume.Recent, error) {
	return volume.Recent{Since: seq}, nil
}

func (c *connection) Fetch(_ context.Context, wants []blockstream.Want, take func(int, blockstream.Parcel)) error {
	for i, want := range wants {
		done := c.call("Fetch")
		p := blockstream.Parcel{Form: blockstream.Whole, Data: c.blocks[want.Ref]}
		done()
		if p.Data == nil {
			p.Form = blockstream.Absent
		}
		take(i, p)
	}
	return nil
}

func (c *connection) Missing(_ context.Context, refs []content.Ref) (missing []bool, _ error) {
	defer c.call("Missing")()
	for _, ref := range refs {
		missing = append(missing, c.blocks[ref] == nil)
	}
	return missing, nil
}

func (c *connection) Store(
	_ context.Context, _ func(), fill func(func(blockstream.Want, blockstream.Parcel) error) error,
) error {
	return fill(func(want blockstream.Want, p blockstream.Parcel) error {
		defer c.call("Store")()
		c.blocks[want.Ref] = slices.Clone(p.Data)
		return nil
	})
}

// Commit orders as one entry those operations that are new, unless the content of one is missing.
func (h *Home) Commit(_ context.Context, ops []*volume.Op) (uint64, error) {
	defer h.grown.Raise()
	defer h.call("Commit")()
	seq := uint64(len(h.log))
	step, state := volume.Step{After: h.positionAt(seq)}, volume.NewOverlay(h.states[seq])
	changed := map[volume.ID]*volume.Node{}
	for _, op := range ops {
		if _, ordered := h.results[op.ID]; ordered {
			continue
		} else if !content.CanLoad(op.New.Content, h.load) {
			return 0, remote.ErrIncomplete
		}
		nodes, outcome, err := volume.Apply(state, op)
		if err != nil {
			return 0, err
		}
		step.Results = append(step.Results, volume.Result{Op: op.ID, Outcome: outcome})
		for _, n := range nodes {
			n = n.Clone()
			n.Seq, changed[n.ID], h.ids[n.ID] = seq+1, n, true
			state.Set(n)
		}
	}
	if len(step.Results) == 0 {
		return seq, nil
	}
	for _, r := range step.Results {
		h.results[r.Op] = r
	}
	step.Nodes = slices.SortedFunc(maps.Values(changed), func(a, b *volume.Node) int {
		return cmp.Or(cmp.Compare(a.ID.Origin, b.ID.Origin), cmp.Compare(a.ID.Counter, b.ID.Counter))
	})
	h.log, h.states = append(h.log, step), append(h.states, state)
	return seq + 1, nil
}
