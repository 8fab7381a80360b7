package faultdisk

import (
	"math/rand/v2"
	"slices"
)

// An inode is a file's content, as programs see it and as the medium has it.
type inode struct {
	data     []byte
	synced   []byte
	unsynced []change
}

// A change is a write of data at offset, or a truncation to offset.
type change struct {
	offset   int64
	data     []byte
	truncate bool
}

func (c change) applyTo(content []byte) []byte {
	if missing := int(c.offset) + len(c.data) - len(content); missing > 0 {
		content = append(content, make([]byte, missing)...)
	}
	if c.truncate {
		return content[:c.offset]
	}
	copy(content[c.offset:], c.data)
	return content
}

func (n *inode) change(c change) {
	n.data = c.applyTo(n.data)
	n.unsynced = append(n.unsynced, c)
}

func (n *inode) sync() {
	for _, c := range n.unsynced {
		n.synced = c.applyTo(n.synced)
	}
	n.unsynced = nil
}

// luck decides the fate of each unsynced change.
type luck struct {
	*rand.Rand
	survival float64
}

func (l luck) survives() bool { return l.Float64() < l.survival }

// afterPowerCut treats each change on its own, so a later one can survive an
// earlier one: that is what reordering looks like afterwards.
func (n *inode) afterPowerCut(l luck) *inode {
	content := slices.Clone(n.synced)
	for _, c := range n.unsynced {
		switch {
		case l.survives():
			content = c.applyTo(content)
		case len(c.data) > 0 && l.survives():
			tear := l.IntN(len(c.data))
			if l.IntN(2) == 0 {
				c.data = c.data[:tear]
			} else {
				c.offset, c.data = c.offset+int64(tear), c.data[tear:]
			}
			content = c.applyTo(content)
		}
	}
	return &inode{data: content, synced: slices.Clone(content)}
}
