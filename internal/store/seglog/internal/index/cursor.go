package index

import (
	"bytes"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

var cursors = sync.Pool{New: func() any { return new(cursor) }}

// A cursor reads one version's entries in order, and proves that it skips none.
// What it returns is valid until it moves.
type cursor struct {
	version *version
	walker  walker
	block   block // its entries are those not yet passed
	key     []byte
}

// newCursor takes over one of the version's readers, until close.
func newCursor(v *version) *cursor {
	c := cursors.Get().(*cursor)
	c.version, c.walker.tree = v, v.tree
	return c
}

func (c *cursor) close() {
	c.version.readers.Done()
	c.version, c.walker.tree, c.walker.leaf, c.block = nil, nil, nil, block{}
	clear(c.walker.path)
	cursors.Put(c)
}

// seekBlock loads the whole block that covers key.
func (c *cursor) seekBlock(key []byte) error {
	c.key = append(append(append(c.key[:0], blockPrefix), key...), 0)
	if err := c.walker.seek(c.key); err != nil {
		return err
	}
	return c.loadBlock(c.key[1 : len(c.key)-1])
}

func (c *cursor) loadBlock(covering []byte) error {
	_, data, err := c.walker.next()
	if err != nil {
		return err
	}
	if c.block, err = parseBlock(data, c.version.sums); err == nil && !c.block.covers(covering) {
		return damaged("a block is out of place")
	}
	return err
}

// seek passes the entries before key, within the block that covers it.
func (c *cursor) seek(key []byte) error {
	if err := c.seekBlock(key); err != nil {
		return err
	}
	c.skipTo(key)
	return nil
}

func (c *cursor) skipTo(key []byte) {
	for len(c.block.entries) > 0 {
		first, _, rest := nextEntry(c.block.entries)
		if bytes.Compare(first, key) >= 0 {
			return
		}
		c.block.entries = rest
	}
}

// find looks up a key. Successive keys must ascend.
func (c *cursor) find(key []byte) (rec record.Record, found bool, err error) {
	if c.block.low == nil || !c.block.covers(key) {
		if err := c.seekBlock(key); err != nil {
			return rec, false, err
		}
	}
	c.skipTo(key)
	first, body, _ := nextEntry(c.block.entries)
	if len(first) == 0 || !bytes.Equal(first, key) {
		return rec, false, nil
	}
	rec, err = parseEntry(key, body)
	return rec, err == nil, err
}

// next returns the next entry, or false once none is left before limit.
func (c *cursor) next(limit []byte) (rec record.Record, found bool, err error) {
	for len(c.block.entries) == 0 {
		if c.block.isLast() || !before(c.block.high, limit) {
			return rec, false, nil
		}
		c.key = append(c.key[:0], c.block.high...)
		if err := c.loadBlock(c.key); err != nil {
			return rec, false, err
		}
	}
	key, body, rest := nextEntry(c.block.entries)
	c.block.entries = rest
	rec, err = parseEntry(key, body)
	return rec, err == nil, err
}
