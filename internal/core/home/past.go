package home

import (
	"errors"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// era returns the state that a past ID is of. That may be later than s, for a
// host that has stayed behind.
func (s State) era(id volume.ID) (State, error) {
	seq := id.Era().Seq()
	if !s.locked {
		return s.log.At(seq)
	} else if head, _ := s.log.Head(); seq > head.Seq {
		return s, ErrUnknownPosition
	} else if !s.log.retained().has(seq) {
		return s, ErrCollected
	}
	s.seq = seq
	return s, nil
}

// listPast is List for a folder of an era. It passes on no record before that is confirmed.
func (s State) listPast(dir volume.ID, foldersOnly bool, visit func(*volume.Node) error) error {
	const atOnce = 128
	then, err := s.era(dir)
	if err != nil {
		return err
	}
	var page []*volume.Node
	pass := func(err error) error {
		err = then.Confirm(err)
		for ; len(page) > 0 && err == nil; page = page[1:] {
			err = visit(dir.Era().Show(page[0]))
		}
		return err
	}
	return pass(then.List(dir.Present(), foldersOnly, func(n *volume.Node) error {
		if page = append(page, n); len(page) < atOnce {
			return nil
		}
		return pass(nil)
	}))
}

// unstored returns the record of a read-only node that has none of its own.
func (s State) unstored(id volume.ID) (*volume.Node, error) {
	if id == volume.Snapshots {
		return volume.NoSnapshots(), nil
	}
	then, err := s.era(id)
	if errors.Is(err, ErrUnknownPosition) || errors.Is(err, ErrCollected) || id.Present() == volume.Snapshots {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	n, err := then.Node(id.Present())
	if err = then.Confirm(err); !n.Live() || err != nil {
		return nil, err
	}
	return id.Era().Show(n), nil
}

// History returns up to most versions of a path, newest first: one for each
// content. It follows the oldest node back through its earlier names.
func (s State) History(path string, most int) ([]volume.Held, error) {
	for {
		kept := s.log.retained()
		versions, err := s.history(kept, path, most)
		if stale := s.Confirm(nil); stale != nil {
			return nil, stale
		} else if s.log.retained() == kept {
			return versions, err
		}
	}
}

// history looks at kept states only, and gives each version the first of them that has it.
func (s State) history(kept *retained, path string, most int) (versions []volume.Held, err error) {
	add := func(v volume.Held) {
		v.Seq = kept.atOrAfter(v.Seq)
		if last := len(versions) - 1; last < 0 || !sameContent(versions[last].Node, v.Node) {
			versions = append(versions, v)
		}
	}
	// A free name is a version only if it has held something before.
	var oldest, free volume.Held
	for next := s.seq + 1; kept.before(next) > 0 && len(versions) < most; {
		v, err := s.log.at(kept.before(next)).held(path)
		if err != nil {
			return nil, err
		} else if next = v.Seq; v.Node == nil {
			free = v
			continue
		} else if free.Seq != 0 {
			add(free)
		}
		add(v)
		oldest, free = v, volume.Held{}
	}
	for v := oldest; kept.before(v.Seq) > 0 && len(versions) < most; add(v) {
		if v.Node, err = s.log.at(kept.before(v.Seq)).Node(v.Node.ID); !v.Node.Live() {
			break
		}
		if v.Path, _, err = volume.Path(s.log.at(kept.atOrAfter(v.Node.Seq)), v.Node); err != nil {
			break
		}
		v.Seq = v.Node.Seq
	}
	return versions[:min(most, len(versions))], err
}

// held returns what is at a path, and since when that has been as it is.
func (s State) held(path string) (v volume.Held, err error) {
	id := volume.Root
	for name := range strings.SplitSeq(path, "/") {
		var since uint64
		id, since, err = s.holder(volume.Link{Dir: id, Name: name})
		if v.Seq = max(v.Seq, since); id.IsZero() {
			return v, err
		}
	}
	if v.Node, err = s.Named(id); err == nil {
		v.Seq, v.Path = max(v.Seq, v.Node.Seq), path
	}
	return v, err
}

func sameContent(a, b *volume.Node) bool {
	if a == nil || b == nil {
		return a == b
	}
	// Two sides of a set can differ in other files than their anchors.
	otherSet := a.ID != b.ID && (a.Turn.Kind != 0 || b.Turn.Kind != 0)
	return !otherSet && a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target
}

// holder returns the node with a name, or zero, and since when that is so.
func (s State) holder(l volume.Link) (id volume.ID, since uint64, err error) {
	row, err := s.version(s.nameKey(l))
	if row.Key == nil {
		return id, 0, err
	}
	return volume.IDFromKey(row.Value), versionOf(row.Key), nil
}
