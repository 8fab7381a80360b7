// Package mirror stores the part of a volume's committed records that a client
// has seen. Every record in it is current as of one log position: all log
// entries are applied, and a listing never replaces a later record.
package mirror

import (
	"encoding/binary"
	"errors"
	"math"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A memo holds recent answers, also those that say no.
type memo[K comparable, V any] struct{ *simplelru.LRU[K, V] }

func newMemo[K comparable, V any]() memo[K, V] {
	recent, _ := simplelru.NewLRU[K, V](8<<10, nil) // fails only for a size of zero
	return memo[K, V]{recent}
}

func (m memo[K, V]) get(key K, read func() (V, error)) (V, error) {
	if value, ok := m.Get(key); ok {
		return value, nil
	}
	value, err := read()
	if err == nil {
		m.Add(key, value)
	}
	return value, err
}

// A Mirror is not safe for concurrent use.
type Mirror struct {
	store    kv.Store
	position volume.Position
	nodes    memo[volume.ID, *volume.Node]
	names    memo[volume.Link, volume.ID]
	listed   memo[volume.ID, bool]
	arrived  memo[volume.ID, volume.Time]
	// disputes is nil until it is first needed.
	disputes *volume.Disputes
}

// Open reads the mirror in store, which may be empty.
func Open(store kv.Store) (*Mirror, error) {
	m := &Mirror{
		store: store, nodes: newMemo[volume.ID, *volume.Node](), names: newMemo[volume.Link, volume.ID](),
		listed: newMemo[volume.ID, bool](), arrived: newMemo[volume.ID, volume.Time](),
	}
	position, err := m.get(table.Key(table.Position))
	if position != nil {
		m.position, err = volume.DecodePosition(position)
	}
	return m, err
}

// get returns nil for a missing key.
func (m *Mirror) get(key []byte) ([]byte, error) {
	value, err := m.store.Get(key)
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

func idKey(t byte, id volume.ID) []byte { return id.AppendKey(table.Key(t)) }

func nameKey(l volume.Link) []byte { return append(idKey(table.Names, l.Dir), l.Name...) }

// Position is the last log position applied, or zero before the first contact.
func (m *Mirror) Position() volume.Position { return m.position }

// Node implements volume.Records. It gives nil for a node that is not cached.
func (m *Mirror) Node(id volume.ID) (*volume.Node, error) {
	return m.nodes.get(id, func() (*volume.Node, error) {
		value, err := m.get(idKey(table.Nodes, id))
		if value == nil {
			return nil, err
		}
		return volume.DecodeNode(value)
	})
}

// Child implements volume.Records. It gives zero for a name that is not cached.
func (m *Mirror) Child(l volume.Link) (volume.ID, error) {
	return m.names.get(l, func() (volume.ID, error) {
		value, err := m.get(nameKey(l))
		return volume.IDFromKey(value), err
	})
}

// Listed reports whether all of a folder's names are here.
func (m *Mirror) Listed(dir volume.ID) (bool, error) {
	return m.listed.get(dir, func() (bool, error) { return m.store.Has(idKey(table.Listed, dir)) })
}

// A Name is one entry of a folder.
type Name struct {
	Name string
	ID   volume.ID
}

// Names returns up to most of a folder's cached entries that sort after the given name.
func (m *Mirror) Names(dir volume.ID, after string, most int) ([]Name, error) {
	var names []Name
	prefix := idKey(table.Names, dir)
	err := m.store.Scan(append(nameKey(volume.Link{Dir: dir, Name: after}), 0), kv.End(prefix), func(key, value []byte) bool {
		names = append(names, Name{string(key[len(prefix):]), volume.IDFromKey(value)})
		return len(names) < most
	})
	return names, err
}

// IDs returns up to most ids after the given one from a table that is keyed by id.
func (m *Mirror) IDs(t byte, after volume.ID, most int) ([]volume.ID, error) {
	var ids []volume.ID
	err := m.store.Scan(append(idKey(t, after), 0), kv.End(table.Key(t)), func(key, _ []byte) bool {
		ids = append(ids, volume.IDFromKey(key[1:]))
		return len(ids) < most
	})
	return ids, err
}

// Conflicts returns the records that wait for a decision.
func (m *Mirror) Conflicts() (nodes []*volume.Node, err error) {
	ids, err := m.IDs(table.Conflicts, volume.ID{}, math.MaxInt)
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = m.Node(ids[i]); n.InConflict() {
			nodes = append(nodes, n)
		}
	}
	return nodes, err
}

// Disputing returns the nodes whose conflicts dispute a name.
func (m *Mirror) Disputing(l volume.Link) ([]volume.ID, error) {
	if m.disputes == nil {
		nodes, err := m.Conflicts()
		if err != nil {
			return nil, err
		}
		m.disputes = new(volume.Disputes)
		for _, n := range nodes {
			m.disputes.Add(n)
		}
	}
	return m.disputes.Over(l), nil
}

// Older returns content that a file had before, and that the cache held then.
func (m *Mirror) Older(id volume.ID) content.Ref {
	value, _ := m.get(idKey(table.Older, id))
	if ref, ok := content.ParseKey(value); ok {
		return ref
	}
	return content.Ref{}
}

// Arrived returns when another host's last change to a node came here, or zero if the node was only listed.
func (m *Mirror) Arrived(id volume.ID) volume.Time {
	at, _ := m.arrived.get(id, func() (volume.Time, error) {
		value, err := m.get(idKey(table.Arrived, id))
		nanoseconds, _ := binary.Varint(value)
		return volume.TimeOf(time.Unix(0, nanoseconds)), err
	})
	return at
}

// Sweep forgets deleted nodes. No listing may be in flight, and nothing pending.
func (m *Mirror) Sweep() error {
	for {
		ids, err := m.IDs(table.Tombstones, volume.ID{}, 4096)
		if len(ids) == 0 || err != nil {
			return err
		}
		if err := m.Write(Update{Forget: ids}, new(kv.Batch)); err != nil {
			return err
		}
	}
}
