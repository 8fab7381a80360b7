package mirror

import (
	"bytes"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Owns reports whether a key may be one of a mirror's. An unknown key is nil.
func Owns(key []byte) bool {
	return len(key) == 0 || slices.Contains([]byte{table.Position, table.Nodes, table.Names, table.Listed, table.Conflicts}, key[0])
}

// Distrust makes the best of a mirror that has lost records to damage. No
// folder counts as listed any more, so a lost name is never taken for a missing
// file, and Suspect holds until the next jump.
func (m *Mirror) Distrust() error {
	var b kv.Batch
	b.Put(table.Key(table.Suspect), nil)
	return m.reindex(&b, table.Listed)
}

// trust ends suspicion, once every record is right. Wrong ones may have taken others' names.
func (m *Mirror) trust() error {
	var b kv.Batch
	b.Delete(table.Key(table.Suspect))
	return m.reindex(&b)
}

// reindex writes b, empties some tables, and works out the names and conflicts again from the records.
func (m *Mirror) reindex(b *kv.Batch, emptied ...byte) error {
	for _, t := range append(emptied, table.Names, table.Conflicts) {
		if err := m.store.Scan(table.Key(t), kv.End(table.Key(t)), func(key, _ []byte) bool {
			b.Delete(bytes.Clone(key))
			return true
		}); err != nil {
			return err
		}
	}
	if err := m.store.Scan(table.Key(table.Nodes), kv.End(table.Key(table.Nodes)), func(_, value []byte) bool {
		if n, err := volume.DecodeNode(value); err == nil {
			for _, l := range n.Names() {
				b.Put(nameKey(l), n.ID.AppendKey(nil))
			}
			if n.InConflict() {
				b.Put(idKey(table.Conflicts, n.ID), nil)
			}
		}
		return true
	}); err != nil {
		return err
	}
	m.names.Purge()
	m.listed.Purge()
	m.disputes = nil
	return m.store.Write(b)
}

// Suspect reports whether the records must be revalidated before the log is followed.
func (m *Mirror) Suspect() bool {
	suspect, _ := m.store.Has(table.Key(table.Suspect))
	return suspect
}
