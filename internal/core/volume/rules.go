package volume

// NewRoot returns the top folder of an empty volume.
func NewRoot(attrs Attrs) *Node {
	return &Node{ID: Root, Kind: Dir, Attrs: attrs, Ctime: attrs.Mtime, Born: attrs.Mtime}
}

// Apply returns the records that op changes, with their Seq left as it was.
// Whatever other hosts have done since op was made, it keeps a valid tree and
// drops no content that op's host had not seen. Its only errors are r's.
// What a Late operation does to its side is left to the home, which has the history.
func Apply(r Records, op *Op) ([]*Node, Outcome, error) {
	if op.Check() != nil {
		return nil, Refused, nil
	}
	t := &txn{records: NewOverlay(r)}
	late, err := Late(r, op)
	if t.fail(err); late {
		return nil, Conflicted, t.err
	}
	for _, step := range op.Steps() {
		if t.lapses(op, step) {
			return nil, Adjusted, t.err
		}
		t.op = t.besideDatabase(step)
		t.step()
		if step.In != nil {
			t.takeTurn(op.ID, step)
		}
	}
	switch {
	case t.outcome >= Conflicted && op.settlesSet():
		return nil, Adjusted, t.err
	case t.outcome >= Conflicted && op.isOnOfficeLock():
		// The lock that came first stands, and its own program will remove it.
		return nil, Adjusted, t.err
	}
	if op.Strict && t.outcome != Applied {
		t.outcome = Refused
	}
	if t.err != nil || t.outcome == Refused {
		return nil, Refused, t.err
	}
	nodes := make([]*Node, len(t.order))
	for i, id := range t.order {
		nodes[i] = t.records.nodes[id]
	}
	return nodes, t.outcome, nil
}

func (t *txn) step() {
	if t.op.touchesPast() {
		t.snapshot()
		return
	}
	switch t.op.Kind {
	case OpCreate:
		t.create()
	case OpUpdate:
		t.update()
	case OpLink:
		t.addLink()
	case OpRemove:
		t.removeCopiedCompanions()
		t.remove(t.op.Subject(), t.op.From)
	case OpRename:
		t.rename()
	case OpExchange:
		t.exchange()
	}
}
