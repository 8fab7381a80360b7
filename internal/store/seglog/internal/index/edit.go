package index

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// maxEditBlocks bounds a transaction, since bbolt holds its pages in memory
// and scattered keys touch a page each.
const maxEditBlocks = 3000

// An edit works out one transaction from sorted changes.
type edit struct {
	cursor *cursor
	sums   []uint32
	unused []uint64 // block ids
	writes []write
}

func newEdit(c *cursor) *edit {
	e := &edit{cursor: c, sums: slices.Clone(c.version.sums)}
	for id, sum := range e.sums {
		if sum == 0 {
			e.unused = append(e.unused, uint64(id))
		}
	}
	return e
}

// A write stores a value in bbolt or, if that is nil, deletes the key.
type write struct{ key, value []byte }

// apply merges changes into their blocks until the edit is large enough, and
// returns the rest.
func (e *edit) apply(changes []*record.Record) ([]*record.Record, error) {
	for len(changes) > 0 && len(e.writes) < maxEditBlocks {
		var merged block
		// A block that has become small takes in those that follow it.
		for from := changes[0].Key; ; from = merged.high {
			if err := e.cursor.seekBlock(from); err != nil {
				return nil, err
			}
			old := e.cursor.block
			if merged.low == nil {
				merged.low = bytes.Clone(old.low)
			}
			merged.high = bytes.Clone(old.high)
			merged.entries, changes = mergeBlock(merged.entries, old, changes)
			e.sums[old.id], e.unused = 0, append(e.unused, old.id)
			if merged.isLast() || len(merged.entries) >= minBlockEntries {
				break
			}
			e.writes = append(e.writes, write{key: old.boltKey()})
		}
		for _, piece := range merged.split() {
			e.put(piece)
		}
		// The rest of this block's changes must see the pieces, so they wait.
		if len(changes) > 0 && before(changes[0].Key, merged.high) {
			break
		}
	}
	return changes, nil
}

// mergeBlock appends a block's entries as the changes leave them, and returns
// the changes that it has not used.
func mergeBlock(out []byte, old block, changes []*record.Record) ([]byte, []*record.Record) {
	entries := old.entries
	out = slices.Grow(out, len(entries)+maxBlockEntries/4)
	for budget := len(out) + maxEditBlocks*maxBlockEntries; len(changes) > 0 && len(out) < budget; changes = changes[1:] {
		change := changes[0]
		if !before(change.Key, old.high) {
			break
		}
		for len(entries) > 0 {
			key, _, rest := nextEntry(entries)
			order := bytes.Compare(key, change.Key)
			if order > 0 {
				break
			}
			if order < 0 {
				out = append(out, entries[:len(entries)-len(rest)]...)
			}
			entries = rest
		}
		if change.HasValue() {
			out = appendEntry(out, change)
		}
	}
	return append(out, entries...), changes
}

func (e *edit) put(b block) {
	if last := len(e.unused) - 1; last >= 0 {
		b.id, e.unused = e.unused[last], e.unused[:last]
	} else {
		b.id, e.sums = uint64(len(e.sums)), append(e.sums, 0)
	}
	data := b.encode()
	e.sums[b.id] = blockSum(data)
	e.writes = append(e.writes, write{b.boltKey(), data})
}

// finish adds the sums that differ from the old ones, and next's stamp.
func (e *edit) finish(old []uint32, next *version) {
	next.sums = e.sums
	encoded := encodeSums(e.sums)
	for from := 0; from < len(e.sums); from += sumsPerValue {
		to := min(from+sumsPerValue, len(e.sums))
		if to > len(old) || !slices.Equal(old[from:to], e.sums[from:to]) {
			e.writes = append(e.writes, write{sumsKey(from / sumsPerValue), encoded[4*from : 4*to]})
		}
	}
	e.writes = append(e.writes, write{stampKey, next.encodeStamp(encoded)})
}

// checkPages reads every page that bbolt will rewrite, as it is on disk now.
func (e *edit) checkPages(t *tree) error {
	w := &walker{tree: t}
	for _, write := range e.writes {
		if err := w.seek(write.key); err != nil {
			return err
		}
		if write.value == nil {
			if err := w.checkNeighbours(); err != nil {
				return err
			}
		}
	}
	return nil
}
