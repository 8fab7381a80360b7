package home

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A State is a volume as it stood at one sequence number. It never changes, but
// may be collected: what has been read from it counts only after Confirm.
type State struct {
	part
	seq uint64
	// locked says that it is read in a section, where the tip is current.
	locked bool
}

// At returns the state at seq, which may not be past the head.
func (lg *Log) At(seq uint64) (State, error) {
	if err := lg.reach(seq); err != nil {
		return State{}, err
	} else if !lg.retained().has(seq) {
		return State{}, ErrCollected
	}
	return lg.at(seq), nil
}

// Now returns the state at the head.
func (lg *Log) Now() State {
	head, _ := lg.Head()
	return lg.at(head.Seq)
}

func (lg *Log) at(seq uint64) State { return State{part: part{lg.tables, lg}, seq: seq} }

// Confirm is for the end of some reads, which gave err. It fails with
// ErrCollected if the state's rows may have been going meanwhile, and else returns err.
func (s State) Confirm(err error) error {
	if s.locked || errors.Is(err, kv.ErrUnavailable) {
		return err
	} else if stale := s.log.Refresh(); stale != nil {
		return stale
	} else if !s.log.retained().has(s.seq) {
		return ErrCollected
	}
	return err
}

// versions is the range that starts with the row that a key has in this state.
func (s State) versions(key []byte) kv.Range {
	return kv.Range{To: kv.End(key), From: appendVersion(key, s.seq)}
}

// version returns that row, with no Key if there is none.
func (s State) version(key []byte) (kv.Change, error) {
	rows, err := kv.Firsts(s.store, []kv.Range{s.versions(key)})
	if err != nil {
		return kv.Change{}, err
	}
	return rows[0], nil
}

func (s State) decode(row kv.Change) (*volume.Node, error) {
	if row.Key == nil {
		return nil, nil
	}
	n, err := volume.DecodeNode(row.Value)
	if err != nil || s.log.retained().forgets(n) {
		return nil, err
	}
	return n, nil
}

// Node implements volume.Records.
func (s State) Node(id volume.ID) (*volume.Node, error) {
	nodes, err := s.Nodes([]volume.ID{id})
	if err != nil {
		return nil, err
	}
	return nodes[0], nil
}

// Nodes is Node for each id.
func (s State) Nodes(ids []volume.ID) ([]*volume.Node, error) {
	ranges := make([]kv.Range, len(ids))
	for i, id := range ids {
		ranges[i] = s.versions(s.nodeKey(id))
	}
	rows, err := kv.Firsts(s.store, ranges)
	nodes := make([]*volume.Node, len(ids))
	for i := 0; i < len(ids) && err == nil; i++ {
		if nodes[i], err = s.decode(rows[i]); nodes[i] == nil && err == nil && ids[i].ReadOnly() {
			nodes[i], err = s.unstored(ids[i])
		}
	}
	return nodes, err
}

// Named returns a node that another record names, and so must exist.
func (s State) Named(id volume.ID) (*volume.Node, error) {
	n, err := s.Node(id)
	if n == nil && err == nil {
		err = s.Confirm(lacking(id))
	}
	return n, err
}

func lacking(id volume.ID) error { return fmt.Errorf("node %v: %w", id, kv.ErrDamaged) }

// Child implements volume.Records.
func (s State) Child(l volume.Link) (id volume.ID, err error) {
	if volume.CheckName(l.Name) != nil {
		return id, nil
	}
	if l.Dir.Era() == 0 {
		id, _, err = s.holder(l)
		return id, err
	}
	then, err := s.era(l.Dir)
	if err != nil {
		return id, err
	}
	if id, _, err = then.holder(volume.Link{Dir: l.Dir.Present(), Name: l.Name}); !id.IsZero() {
		id = l.Dir.Era().Of(id)
	}
	return id, then.Confirm(err)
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
		return names, then.Confirm(err)
	}
	prefix := dir.AppendKey(s.key(tableNames))
	var (
		names   []Name
		decided []byte
	)
	from := kv.End(s.nameKey(volume.Link{Dir: dir, Name: after}))
	err := s.store.Scan(from, kv.End(prefix), func(key, value []byte) bool {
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
	if dir.Era() != 0 {
		return s.listPast(dir, foldersOnly, visit)
	}
	for after := ""; ; {
		names, err := s.Names(dir, after, page)
		if err != nil {
			return err
		}
		var ids []volume.ID
		for _, name := range names {
			if !foldersOnly || name.Kind == volume.Dir {
				ids = append(ids, name.ID)
			}
		}
		if err := s.Each(ids, func(i int, n *volume.Node) error {
			if n == nil {
				return s.Confirm(lacking(ids[i]))
			}
			return visit(n)
		}); err != nil || len(names) < page {
			return err
		}
		after = names[page-1].Name
	}
}

// Each passes to visit each id's place and its node, or nil. It reads a few at a time, since one may be large.
func (s State) Each(ids []volume.ID, visit func(int, *volume.Node) error) error {
	const atOnce = 128
	for done := 0; done < len(ids); done += atOnce {
		nodes, err := s.Nodes(ids[done:min(done+atOnce, len(ids))])
		for i := 0; i < len(nodes) && err == nil; i++ {
			err = visit(done+i, nodes[i])
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Conflicts passes to visit the nodes that were in conflict in this state and
// still are.
func (s State) Conflicts(visit func(*volume.Node) error) error {
	prefix := s.key(tableConflicts)
	var ids []volume.ID
	err := s.store.Scan(prefix, kv.End(prefix), func(key, _ []byte) bool {
		ids = append(ids, volume.IDFromKey(key[len(prefix):]))
		return true
	})
	for i := 0; i < len(ids) && err == nil; i++ {
		var n *volume.Node
		if n, err = s.Node(ids[i]); n.InConflict() {
			err = visit(n)
		}
	}
	return err
}
