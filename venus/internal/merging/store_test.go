package merging

import (
	"bytes"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A memory is a kv.Store for one goroutine.
type memory struct{ rows btree.Map[string, []byte] }

func (m *memory) Get(key []byte) ([]byte, error) {
	if value, found := m.rows.Get(string(key)); found {
		return bytes.Clone(value), nil
	}
	return nil, kv.ErrNotFound
}

func (m *memory) Has(key []byte) (bool, error) {
	_, found := m.rows.Get(string(key))
	return found, nil
}

func (m *memory) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	m.rows.Ascend(string(from), func(key string, value []byte) bool { return key < string(to) && visit([]byte(key), value) })
	return nil
}

func (m *memory) Write(b *kv.Batch) error {
	for _, c := range b.Changes {
		if c.Action == kv.Delete {
			m.rows.Delete(string(c.Key))
		} else {
			m.rows.Set(string(c.Key), c.Value)
		}
	}
	return nil
}

func (m *memory) Sync() error { return nil }
