package home

import (
	"cmp"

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

// History returns up to most versions of a name, newest first: one for each
// content. It follows the oldest node back through its earlier names.
func (s State) History(l volume.Link, most int) (versions []volume.Held, err error) {
	var oldest volume.ID
	for seq := s.seq; len(versions) < most; {
		held, since, err := s.v.at(seq).holder(l)
		if err != nil {
			return nil, err
		}
		version := volume.Held{Seq: since}
		if renamed := since == 0; renamed || !held.IsZero() {
			if oldest = cmp.Or(held, oldest); oldest.IsZero() {
				break
			} else if version.Node, err = s.v.at(seq).Node(oldest); err != nil {
				return nil, err
			} else if !version.Node.Live() {
				break
			}
			version.Seq = max(since, version.Node.Seq)
			if version.Path, _, err = volume.Path(s.v.at(version.Seq), version.Node); err != nil {
				return nil, err
			}
		}
		if last := len(versions) - 1; last < 0 || !sameContent(versions[last].Node, version.Node) {
			versions = append(versions, version)
		}
		if version.Seq == 0 {
			break
		}
		seq = version.Seq - 1
	}
	return versions, nil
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
