package home

import (
	"strings"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// era returns the state that a past ID is of. That may be later than s, for a
// host that has stayed behind.
func (s State) era(id volume.ID) (State, error) { return s.v.At(id.Era().Seq()) }

// unstored returns the record of a read-only node that has none of its own.
func (s State) unstored(id volume.ID) (*volume.Node, error) {
	if id == volume.Snapshots {
		return volume.NoSnapshots(), nil
	}
	then, err := s.era(id)
	if err != nil || id.Present() == volume.Snapshots {
		return nil, nil
	}
	n, err := then.Node(id.Present())
	if !n.Live() {
		return nil, err
	}
	return id.Era().Show(n), nil
}

// History returns up to most versions of a path, newest first: one for each
// content. It follows the oldest node back through its earlier names.
func (s State) History(path string, most int) (versions []volume.Held, err error) {
	add := func(v volume.Held) {
		if last := len(versions) - 1; last < 0 || !sameContent(versions[last].Node, v.Node) {
			versions = append(versions, v)
		}
	}
	// A free name is a version only if it has held something before.
	var oldest, free volume.Held
	for next := s.seq + 1; next > 1 && len(versions) < most; {
		v, err := s.v.at(next - 1).held(path)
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
	for v := oldest; v.Seq > 1 && len(versions) < most; add(v) {
		if v.Node, err = s.v.at(v.Seq - 1).Node(v.Node.ID); !v.Node.Live() {
			break
		}
		if v.Path, _, err = volume.Path(s.v.at(v.Node.Seq), v.Node); err != nil {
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
	return a == b || a != nil && b != nil && a.Kind == b.Kind && a.Content == b.Content && a.Target == b.Target
}

// holder returns the node with a name, or zero, and since when that is so.
func (s State) holder(l volume.Link) (id volume.ID, since uint64, err error) {
	key := s.v.nameKey(l)
	err = s.v.store.Scan(appendVersion(key, s.seq), kv.End(s.v.nameKey(l)), func(key, value []byte) bool {
		id, since = volume.IDFromKey(value), versionOf(key)
		return false
	})
	return id, since, err
}
