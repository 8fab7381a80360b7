package home

import (
	"path"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// mostVersions is how far back a file is followed.
const mostVersions = 10_000

// OnlyAt returns the content that no one but a host has.
func (cu Custody) OnlyAt(host uint64) (files []content.Ref, err error) {
	err = cu.EachPromise(func(file content.Ref, keeper uint64) error {
		if keeper != host {
			return nil
		}
		elsewhere, err := cu.availableWithout(host, file)
		if !elsewhere {
			files = append(files, file)
		}
		return err
	})
	return files, err
}

// GiveUp marks a host as lost, and takes each file that only it has back to
// the last version that can be had. The files come back if the host turns
// up. With dryRun it changes nothing. By labels the operations.
func (cu Custody) GiveUp(host uint64, by volume.Author, dryRun bool, tell func(volume.Reversion) error) error {
	// From here on no commit can name the content anew.
	if err := cu.log.durably(func(s *section, b *kv.Batch) error {
		k, err := s.custody().Keeper(host)
		if k.Lost = true; !dryRun {
			s.custody().putKeeper(b, k)
		}
		return err
	}); err != nil {
		return err
	}
	files, err := cu.OnlyAt(host)
	if err != nil || len(files) == 0 {
		return err
	}
	l := &loss{
		State: cu.log.Now(), host: host, by: by, origin: volume.NewOrigin(), tell: tell,
		gone: map[content.Ref]bool{}, seen: map[volume.ID]bool{},
	}
	for _, file := range files {
		l.gone[file] = true
	}
	if err := l.search(volume.Root, ""); err != nil || dryRun {
		return err
	}
	if err := cu.noteSetbacks(l.setbacks); err != nil {
		return err
	}
	for batch := range slices.Chunk(l.ops, volume.MaxOpsPerMessage/2) {
		if _, err := cu.log.Commit(batch); err != nil {
			return err
		}
	}
	return nil
}

// A loss works out ordinary operations, so what another host does meanwhile is kept by the usual rules.
type loss struct {
	State
	host     uint64
	by       volume.Author
	origin   *volume.Origin
	tell     func(volume.Reversion) error
	gone     map[content.Ref]bool
	seen     map[volume.ID]bool
	ops      []*volume.Op
	setbacks []setback
}

func (l *loss) search(dir volume.ID, at string) error {
	return l.List(dir, false, func(n *volume.Node) error {
		name := n.Links[slices.IndexFunc(n.Links, func(link volume.Link) bool { return link.Dir == dir })].Name
		if n.Kind == volume.Dir {
			return l.search(n.ID, path.Join(at, name))
		} else if !l.gone[n.Content] || l.seen[n.ID] {
			return nil
		}
		l.seen[n.ID] = true
		done := len(l.ops)
		if err := l.revert(n, path.Join(at, name)); err != nil {
			return err
		}
		return l.note(n, l.ops[done:])
	})
}

// note remembers what some operations will make of a file.
func (l *loss) note(n *volume.Node, ops []*volume.Op) error {
	records := volume.NewOverlay(l.State)
	for _, op := range ops {
		nodes, _, err := volume.Apply(records, op)
		if err != nil {
			return err
		}
		for _, changed := range nodes {
			records.Set(changed)
		}
	}
	after, err := records.Node(n.ID)
	l.setbacks = append(l.setbacks, setback{n, after})
	return err
}

func (l *loss) revert(n *volume.Node, at string) error {
	versions, err := l.History(at, mostVersions)
	if err != nil {
		return err
	}
	for _, old := range versions {
		if old.Node == nil || old.Node.Kind != volume.File {
			continue
		}
		if can, err := l.custody().availableWithout(l.host, old.Node.Content); err != nil {
			return err
		} else if can {
			values := volume.Values{Attrs: volume.Attrs{UID: n.UID, GID: n.GID, Mtime: old.Node.Mtime}, Content: old.Node.Content}
			l.do(n, volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent | volume.SetMtime, New: values})
			return l.tell(volume.Reversion{Path: at, Seq: old.Seq})
		}
	}
	for left := n.Clone(); len(left.Links) > 0; left.Links = left.Links[1:] {
		l.do(left, volume.Op{Kind: volume.OpRemove, From: left.Links[0]})
	}
	return l.tell(volume.Reversion{Path: at})
}

func (l *loss) do(n *volume.Node, op volume.Op) {
	op.ID, op.User, op.Host, op.Time = l.origin.Next(), l.by.User, l.by.Host, volume.TimeOf(time.Now())
	l.ops = append(l.ops, new(op.On(n)))
}
