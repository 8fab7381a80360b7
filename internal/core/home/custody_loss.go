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
	l, gone := &loss{State: cu.log.Now(), host: host, by: by, origin: volume.NewOrigin(), tell: tell}, map[content.Ref]bool{}
	for _, file := range files {
		gone[file] = true
	}
	if err := l.eachFileWith(gone, l.takeBack); err != nil || dryRun {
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
	ops      []*volume.Op
	setbacks []setback
}

// eachFileWith visits, once each, the files that have some content.
func (s State) eachFileWith(files map[content.Ref]bool, visit func(n *volume.Node, at string) error) error {
	seen := map[volume.ID]bool{}
	var search func(dir volume.ID, at string) error
	search = func(dir volume.ID, at string) error {
		return s.List(dir, false, func(n *volume.Node) error {
			name := n.Links[slices.IndexFunc(n.Links, func(link volume.Link) bool { return link.Dir == dir })].Name
			if n.Kind == volume.Dir {
				return search(n.ID, path.Join(at, name))
			} else if !files[n.Content] || seen[n.ID] {
				return nil
			}
			seen[n.ID] = true
			return visit(n, path.Join(at, name))
		})
	}
	return search(volume.Root, "")
}

func (l *loss) takeBack(n *volume.Node, at string) error {
	done := len(l.ops)
	if err := l.revert(n, at); err != nil {
		return err
	}
	return l.note(n, l.ops[done:])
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
	old, err := l.lastUsable(at, func(file content.Ref) (bool, error) { return l.custody().availableWithout(l.host, file) })
	if err != nil {
		return err
	} else if old != nil {
		values := volume.Values{Attrs: volume.Attrs{UID: n.UID, GID: n.GID, Mtime: old.Mtime}, Content: old.Content}
		l.do(n, volume.Op{Kind: volume.OpUpdate, Set: volume.SetContent | volume.SetMtime, New: values})
		return l.tell(volume.Reversion{Path: at, Seq: old.Seq})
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
