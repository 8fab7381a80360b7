package relay

import (
	"cmp"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A bundle is what a host records at one time. Bundles are a VA's log, in an
// order in which every operation comes after those that it rests on.
type bundle struct {
	// steps continue the server's log.
	steps []volume.Step
	// nodes are committed records as of at, and listed names the folders of which they are all the entries.
	at     volume.Position
	nodes  []*volume.Node
	listed []volume.ID
	ops    []carried
	// ties names, for each operation that must reach the server together with others, the first of them.
	ties map[volume.ID]volume.ID
}

// A carried operation was pending on the host that recorded it.
type carried struct {
	op   *volume.Op
	path string
	// blocks are those of its content that the server may lack. They are on the VA.
	// If the content follows, there are none, and later bundles repeat the operation with some blocks each.
	blocks []content.Ref
}

func (b *bundle) empty() bool { return len(b.steps)+len(b.nodes)+len(b.listed)+len(b.ops) == 0 }

// keepOnlyWhatRestsOn drops the records that some operations do not need. It is for
// a bundle that is older than its taker, whose records may have been replaced since.
func (b *bundle) keepOnlyWhatRestsOn(ops []*volume.Op) {
	byID := make(map[volume.ID]*volume.Node, len(b.nodes))
	for _, n := range b.nodes {
		byID[n.ID] = n
	}
	b.nodes, b.listed = nil, nil
	for _, op := range ops {
		for _, step := range op.Steps() {
			for _, id := range []volume.ID{step.Node, step.Other.Node, step.From.Dir, step.To.Dir} {
				for n := byID[id]; n != nil; n = byID[n.Parent()] {
					b.nodes = append(b.nodes, n)
					delete(byID, n.ID)
				}
			}
		}
	}
}

func (b *bundle) encode() []byte {
	var w wire.Writer
	w.Uint(uint64(len(b.steps)))
	for _, step := range b.steps {
		w.Bytes(step.Encode())
	}
	w.Bytes(b.at.Encode())
	w.Bytes(volume.EncodeNodes(b.nodes...))
	w.Bytes(volume.EncodeIDs(b.listed))
	for i, c := range b.ops {
		// An empty field says that the operation is tied to the one before it.
		if tie := b.ties[c.op.ID]; i > 0 && !tie.IsZero() && tie == b.ties[b.ops[i-1].op.ID] {
			w.Bytes(nil)
		}
		w.Bytes(volume.EncodeOps(c.op))
		w.Text(c.path)
		w.Uint(uint64(len(c.blocks)))
		for _, ref := range c.blocks {
			volume.WriteRef(&w, ref)
		}
	}
	return w.Buf
}

func decodeBundle(data []byte) (*bundle, error) {
	r, b := wire.NewReader(data), &bundle{ties: map[volume.ID]volume.ID{}}
	for range r.Count(len(data)) {
		step, err := volume.DecodeStep(r.Bytes(len(data)))
		if last := len(b.steps) - 1; err != nil || last >= 0 && b.steps[last].Position() != step.After {
			return nil, wire.ErrMalformed
		}
		b.steps = append(b.steps, step)
	}
	var errAt, errNodes, errListed error
	b.at, errAt = volume.DecodePosition(r.Bytes(len(data)))
	b.nodes, errNodes = volume.DecodePlaced(r.Bytes(len(data)))
	b.listed, errListed = volume.DecodeIDs(r.Bytes(len(data)))
	for r.More() {
		packed := r.Bytes(len(data))
		tied := len(packed) == 0 && len(b.ops) > 0
		if tied {
			packed = r.Bytes(len(data))
		}
		ops, err := volume.DecodeOps(packed)
		if err != nil || len(ops) != 1 || ops[0].Check() != nil {
			return nil, wire.ErrMalformed
		}
		if ops[0].User == "" {
			// The first release named no user, nor where its host stood.
			ops[0].After = b.at.Seq
		}
		if tied {
			before := b.ops[len(b.ops)-1].op.ID
			first := cmp.Or(b.ties[before], before)
			b.ties[before], b.ties[ops[0].ID] = first, first
		}
		c := carried{op: ops[0], path: r.Text(len(data))}
		for range r.Count(len(data)) {
			c.blocks = append(c.blocks, volume.ReadRef(r))
		}
		b.ops = append(b.ops, c)
	}
	return b, errors.Join(errAt, errNodes, errListed, r.Close())
}
