package home

import (
	"bytes"
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A verifier compares the tables of one state with each other.
type verifier struct {
	State
	flaw func(path, problem string)
	// decided is the key, without its version, whose row in the state has been seen.
	decided []byte
	// last is the position of the entry before, or nil.
	last *volume.Position
}

// Verify reports the records that are malformed or contradict others, which is
// how a lost record shows. A path is empty if unknown. Nothing may be collected meanwhile.
func (lg *Log) Verify(ctx context.Context, flaw func(path, problem string)) error {
	c := &verifier{State: lg.Now(), flaw: flaw}
	for _, table := range []struct {
		letter byte
		what   string
		verify func(key, value []byte) error
	}{{tableNodes, "a node", c.node}, {tableNames, "a name", c.name}, {tableLog, "a log entry", c.entry}} {
		prefix := lg.key(table.letter)
		c.decided = nil
		if err := kv.Each(ctx, lg.store, prefix, func(key, value []byte) error {
			err := table.verify(key[len(prefix):], value)
			if errors.Is(err, wire.ErrMalformed) {
				flaw("", fmt.Sprintf("the record of %s, or one that it names, is malformed (key %x)", table.what, key))
				return nil
			}
			return err
		}); err != nil {
			return err
		}
	}
	if c.last == nil || c.last.Seq != c.seq {
		flaw("", fmt.Sprintf("the log lacks its last entry, %d", c.seq))
	}
	return nil
}

// holds reports whether a row is the one that its key has in the state. Rows must come in order.
func (c *verifier) holds(key []byte) bool {
	stem := key[:len(key)-versionSize]
	if versionOf(key) > c.seq || bytes.Equal(stem, c.decided) {
		return false
	}
	c.decided = stem
	return true
}

func (c *verifier) node(key, value []byte) error {
	if len(key) != volume.IDSize+versionSize {
		return wire.ErrMalformed
	}
	holds := c.holds(key)
	n, err := volume.DecodeNode(value)
	if err != nil || n.ID != volume.IDFromKey(key) || n.Seq != versionOf(key) {
		return wire.ErrMalformed
	} else if !holds {
		return nil
	}
	for _, l := range n.Names() {
		holder, _, errHolder := c.holder(l)
		dir, errDir := c.Node(l.Dir)
		if err := cmp.Or(errHolder, errDir); err != nil {
			return err
		} else if holder != n.ID || !dir.Live() {
			c.flaw(c.pathOf(l), "its folder does not list it")
		}
	}
	return nil
}

func (c *verifier) name(key, value []byte) error {
	if len(key) <= volume.IDSize+1+versionSize || len(value) != 0 && len(value) != volume.IDSize+1 {
		return wire.ErrMalformed
	} else if !c.holds(key) || len(value) == 0 {
		return nil
	}
	l := volume.Link{Dir: volume.IDFromKey(key), Name: string(key[volume.IDSize : len(key)-versionSize-1])}
	n, err := c.Node(volume.IDFromKey(value))
	if err == nil && (!slices.Contains(n.Names(), l) || n.Kind != volume.Kind(value[volume.IDSize])) {
		c.flaw(c.pathOf(l), "its folder lists it, but its record is missing or says otherwise")
	}
	return err
}

func (c *verifier) entry(key, _ []byte) error {
	if len(key) != versionSize {
		return wire.ErrMalformed
	}
	seq := binary.BigEndian.Uint64(key)
	if seq > c.seq || seq < c.log.Horizon() {
		return nil
	}
	last := c.last
	c.last = nil
	record, err := c.logRecord(seq)
	if err != nil {
		return err
	}
	if c.last = &record.position; last != nil && last.Seq+1 != seq {
		c.flaw("", fmt.Sprintf("the log lacks its entries from %d to %d", last.Seq+1, seq-1))
	} else if record.position.Seq != seq || last != nil && last.Next(record.results) != record.position {
		c.flaw("", fmt.Sprintf("log entry %d does not follow from the one before", seq))
	}
	if seq == c.log.Horizon() && seq > 0 {
		// Only its position is kept.
		return nil
	}
	for _, id := range record.nodes {
		if held, err := c.store.Has(appendVersion(c.nodeKey(id), seq)); err != nil {
			return err
		} else if !held {
			n, _ := c.Node(id) // only to name it
			c.flaw(c.pathOf(n.Names()...), fmt.Sprintf("the record of node %v from log entry %d is missing", id, seq))
		}
	}
	return nil
}

// pathOf gives as much of the first name's path as can be read.
func (s State) pathOf(names ...volume.Link) string {
	path, _, _ := volume.Path(s, &volume.Node{Links: names})
	return path
}
