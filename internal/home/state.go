package home

import (
	"bytes"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// A State is a volume as it stood at one sequence number. It never changes.
type State struct {
	v   *Volume
	seq uint64
}

// At returns the state at seq, which may not be past the head.
func (v *Volume) At(seq uint64) (State, error) {
	if head, _ := v.Head(); seq > head.Seq {
		return State{}, ErrUnknownPosition
	}
	return v.at(seq), nil
}

// Now returns the state at the head.
func (v *Volume) Now() State {
	head, _ := v.Head()
	return v.at(head.Seq)
}

func (v *Volume) at(seq uint64) State { return State{v, seq} }

// version passes to read the value that key had in this state, if any.
func (s State) version(key []byte, read func(value []byte)) error {
	end := kv.End(key)
	return s.v.store.Scan(appendVersion(key, s.seq), end, func(_, value []byte) bool {
		read(value)
		return false
	})
}

// Node implements volume.Records.
func (s State) Node(id volume.ID) (n *volume.Node, err error) {
	if scanErr := s.version(s.v.nodeKey(id), func(value []byte) { n, err = volume.DecodeNode(value) }); scanErr != nil {
		return nil, scanErr
	}
	if n == nil && err == nil && id.ReadOnly() {
		return s.unstored(id)
	}
	return n, err
}

// Named returns a node that another record names, and so must exist.
func (s State) Named(id volume.ID) (*volume.Node, error) {
	n, err := s.Node(id)
	if n == nil && err == nil {
		err = fmt.Errorf("node %v: %w", id, kv.ErrDamaged)
	}
	return n, err
}

// Child implements volume.Records.
func (s State) Child(l volume.Link) (id volume.ID, err error) {
	if volume.CheckName(l.Name) != nil {
		return id, nil
	}
	era := l.Dir.Era()
	if era != 0 {
		if s, err = s.era(l.Dir); err != nil {
			return id, err
		}
	}
	if id, _, err = s.holder(volume.Link{Dir: l.Dir.Present(), Name: l.Name}); !id.IsZero() {
		id = era.Of(id)
	}
	return id, err
}

// A Name is one entry of a folder.
type Name struct {
	Name string
	ID   volume.ID
	Kind volume.Kind
}

// Names returns up to most of a folder's entries that sort after the given name.
func (s State) Names(dir volume.ID, after string, most int) ([]Name, error) {
	if era := dir.Era(); era != 0 {
		then, err := s.era(dir)
		if err != nil {
			return nil, err
		}
		names, err := then.Names(dir.Present(), after, most)
		for i := range names {
			names[i].ID = era.Of(names[i].ID)
		}
		return names, err
	}
	prefix := dir.AppendKey(s.v.key(tableNames))
	var (
		names   []Name
		decided []byte
	)
	from := kv.End(s.v.nameKey(volume.Link{Dir: dir, Name: after}))
	err := s.v.store.Scan(from, kv.End(prefix), func(key, value []byte) bool {
		name := key[len(prefix) : len(key)-versionSize-1]
		if versionOf(key) > s.seq || bytes.Equal(name, decided) {
			return true
		}
		if decided = append(decided[:0], name...); len(value) > volume.IDSize {
			names = append(names, Name{string(name), volume.IDFromKey(value), volume.Kind(value[volume.IDSize])})
		}
		return len(names) < most
	})
	return names, err
}

// List passes a folder's entries to visit in order, until it returns an error.
// With foldersOnly it reads no other records.
func (s State) List(dir volume.ID, foldersOnly bool, visit func(*volume.Node) error) error {
	const page = 1024
	for after := ""; ; {
		names, err := s.Names(dir, after, page)
		if err != nil {
			return err
		}
		for _, name := range names {
			if foldersOnly && name.Kind != volume.Dir {
				continue
			}
			n, err := s.Named(name.ID)
			if err == nil {
				err = visit(n)
			}
			if err != nil {
				return err
			}
		}
		if len(names) < page {
			return nil
		}
		after = names[page-1].Name
	}
}

// Conflicts passes to visit the nodes that were in conflict in this state and
// still are.
func (s State) Conflicts(visit func(*volume.Node) error) error {
	prefix := s.v.key(tableConflicts)
	var ids []volume.ID
	err := s.v.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		ids = append(ids, volume.IDFromKey(key[len(prefix):]))
		return true
	})
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = s.Node(ids[i]); n != nil && n.Conflict != nil {
			err = visit(n)
		}
	}
	return err
}
