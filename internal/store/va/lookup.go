package va

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// The kinds of key in the index. Only the newest item for a key counts.
const (
	keyBlock    = 'b' // start of the digest → nothing; it is in the pack that the item is from
	keyName     = 'e' // folder, name → id of the last node to hold it
	keyEntry    = 'l' // → nothing; so that an entry with no records has an item too
	keyNode     = 'n' // id → record
	keyConflict = 'x' // id → id; the node has been in conflict
)

func blockKey(ref content.Ref) []byte { return append([]byte{keyBlock}, ref.Digest[:20]...) }
func nodeKey(id volume.ID) []byte     { return id.AppendKey([]byte{keyNode}) }
func nameKey(l volume.Link) []byte    { return append(l.Dir.AppendKey([]byte{keyName}), l.Name...) }

func (e *Edit) note(key []byte, from Name, value []byte) {
	e.items[string(key)] = item{key, from, value}
}

// Index lets the records of the log's newest entry be looked up.
func (e *Edit) Index(step volume.Step) {
	span := Entries(step.After.Seq, step.After.Seq+1)
	e.covers = e.covers.With(span)
	e.note([]byte{keyEntry}, span.Name, nil)
	for _, n := range step.Nodes {
		id := n.ID.AppendKey(nil)
		e.note(nodeKey(n.ID), span.Name, volume.EncodeNodes(n))
		for _, l := range n.Names() {
			e.note(nameKey(l), span.Name, id)
		}
		if n.InConflict() {
			e.note(append([]byte{keyConflict}, id...), span.Name, id)
		}
	}
}

// Indexed reports whether all entries after a sequence number can be looked up,
// and about how many keys they have.
func (r *Root) Indexed(after uint64) (keys int, all bool) {
	wanted := Set{Entries(after, r.Head.Seq)}
	var covered Set
	for _, run := range r.runs {
		if part := run.covers.Within(wanted); len(part) > 0 {
			keys, covered = keys+run.keys, covered.With(part...)
		}
	}
	return keys, covered.Within(r.Here).HasAll(wanted[0])
}

// find needs the reading lock.
func (v *VA) find(key []byte) (found item, ok bool, err error) {
	for _, r := range slices.Backward(v.Root().runs) {
		if key[0] == keyBlock && r.covers[len(r.covers)-1].Stream == Log || key[0] != keyBlock && r.covers[0].Stream != Log {
			continue
		}
		for found, err = range v.shelf.from(r, key) {
			break
		}
		if ok = bytes.Equal(found.key, key); ok || err != nil {
			return found, ok, err
		}
	}
	return item{}, false, nil
}

func (v *VA) lookUp(key []byte) (item, bool, error) {
	v.reading.RLock()
	defer v.reading.RUnlock()
	return v.find(key)
}

// Node returns the newest record of a node that the index has, or nil.
func (v *VA) Node(id volume.ID) (*volume.Node, error) {
	found, ok, err := v.lookUp(nodeKey(id))
	if !ok {
		return nil, err
	}
	n, err := volume.DecodeNode(found.value)
	if err != nil {
		return nil, v.vault.explain(kv.ErrDamaged)
	}
	return n, nil
}

// Holder returns the last node that the index saw with a name, or zero. It may have lost it since.
func (v *VA) Holder(l volume.Link) (volume.ID, error) {
	found, _, err := v.lookUp(nameKey(l))
	return volume.IDFromKey(found.value), err
}

// Holders returns, among others, every node that the index has in a folder.
func (v *VA) Holders(dir volume.ID) ([]volume.ID, error) {
	return v.ids(nameKey(volume.Link{Dir: dir}))
}

// Conflicts returns, among others, every node that the index has in conflict.
func (v *VA) Conflicts() ([]volume.ID, error) { return v.ids([]byte{keyConflict}) }

func (v *VA) ids(prefix []byte) (ids []volume.ID, err error) {
	v.reading.RLock()
	defer v.reading.RUnlock()
	for _, r := range v.Root().runs {
		for it, err := range v.shelf.from(r, prefix) {
			if err != nil {
				return nil, err
			} else if !bytes.HasPrefix(it.key, prefix) {
				break
			}
			ids = append(ids, volume.IDFromKey(it.value))
		}
	}
	return ids, nil
}

// Locate returns the newest pack on the VA that has a block.
func (v *VA) Locate(ref content.Ref) (Name, bool, error) {
	found, ok, err := v.lookUp(blockKey(ref))
	return found.from, ok && v.Root().Here.Has(found.from), err
}

// Block returns a block that matches its hash, or nil if the VA lacks it.
func (v *VA) Block(ref content.Ref) ([]byte, error) {
	name, ok, err := v.Locate(ref)
	if !ok {
		return nil, err
	}
	pack, _, err := v.Pack(name)
	if i := slices.IndexFunc(pack.Blocks, func(b Block) bool { return b.Ref == ref }); i >= 0 {
		return pack.Blocks[i].Data, nil
	}
	return nil, err
}
