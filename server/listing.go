package server

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// maxAhead bounds the work that one request can ask for on speculation.
const maxAhead = 1 << 17

// A listing sends one folder, and then what its client is likely to ask for next.
type listing struct {
	*pager
	// budget counts the entries that may still be sent ahead.
	budget int64
}

func (l *listing) send(folders []volume.ID, foldersAhead int64) error {
	below, err := l.folder(folders[0])
	if err != nil {
		return err
	}
	// A stack: the next folder in depth-first order is the last.
	next := slices.Concat(below, folders[1:])
	slices.Reverse(next)
	for len(next) > 0 && l.budget > 0 {
		dir, err := l.state.Node(next[len(next)-1])
		if err != nil {
			return err
		}
		if next = next[:len(next)-1]; !dir.Live() {
			continue
		}
		if l.budget -= dir.Entries; l.budget < 0 {
			break
		}
		children, err := l.folder(dir.ID)
		if err != nil {
			return err
		}
		slices.Reverse(children)
		next = append(next, children...)
	}
	return l.skeleton(below, foldersAhead)
}

// folder sends a folder's entries, and returns its subfolders that have any.
func (l *listing) folder(dir volume.ID) (below []volume.ID, err error) {
	err = l.state.List(dir, false, func(n *volume.Node) error {
		if n.Entries > 0 && len(below) < maxAhead {
			below = append(below, n.ID)
		}
		return l.add(n)
	})
	l.listed = append(l.listed, dir)
	return below, err
}

// skeleton sends folders alone, so that a deep path resolves without a round
// trip for each step.
func (l *listing) skeleton(queue []volume.ID, budget int64) error {
	const scanPerFolder = 64
	for scan := budget * scanPerFolder; len(queue) > 0 && budget > 0; queue = queue[1:] {
		dir, err := l.state.Named(queue[0])
		if err != nil {
			return err
		}
		if dir.Subdirs == 0 || dir.Subdirs > budget || dir.Entries > scan {
			continue
		}
		budget, scan = budget-dir.Subdirs, scan-dir.Entries
		if err := l.state.List(dir.ID, true, func(n *volume.Node) error {
			if n.Subdirs > 0 {
				queue = append(queue, n.ID)
			}
			return l.add(n)
		}); err != nil {
			return err
		}
	}
	return nil
}
