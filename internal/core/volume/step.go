package volume

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A Step is an entry that knows its place, so that it can travel on its own.
type Step struct {
	After Position
	Entry
}

// Position is where the log stands after the step.
func (s Step) Position() Position { return s.After.Next(s.Results) }

// Encode packs the step.
func (s Step) Encode() []byte {
	var w wire.Writer
	w.Bytes(s.After.Encode())
	w.Bytes(EncodeResults(s.Results))
	w.Bytes(EncodeNodes(s.Nodes...))
	w.Bytes(s.Note.Encode())
	if len(s.Ops) > 0 {
		w.Bytes(EncodeOps(s.Ops...))
	}
	return w.Buf
}

// DecodeStep reverses Encode.
func DecodeStep(data []byte) (Step, error) {
	r := wire.NewReader(data)
	after, errAfter := DecodePosition(r.Bytes(len(data)))
	results, errResults := DecodeResults(r.Bytes(len(data)))
	nodes, errNodes := DecodePlaced(r.Bytes(len(data)))
	step := Step{after, Entry{Results: results, Nodes: nodes}}
	// The first release's steps end here.
	var errNote, errOps error
	if r.More() {
		step.Note, errNote = DecodeNote(r.Bytes(len(data)))
	}
	if r.More() {
		step.Ops, errOps = DecodeOps(r.Bytes(len(data)))
	}
	return step, errors.Join(errAfter, errResults, errNodes, errNote, errOps, r.Close())
}

// DecodePlaced is DecodeNodes for records from a home, which all have a place in the tree.
func DecodePlaced(data []byte) ([]*Node, error) {
	nodes, err := DecodeNodes(data)
	if slices.ContainsFunc(nodes, func(n *Node) bool { return !n.Placed() }) {
		return nil, wire.ErrMalformed
	}
	return nodes, err
}
