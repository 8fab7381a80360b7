package prefetch

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/mirror"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A cursor goes through committed files depth first. It holds a frame for each
// folder that it is in, the innermost last. Pending files need no fetching.
type cursor []frame

type frame struct {
	dir volume.ID
	// after is the last name passed, and page holds the next ones.
	after string
	page  []mirror.Name
}

// newCursor starts just after a file, and ends with scope.
func newCursor(tx *view.Tx, file *volume.Node, scope volume.ID) (c cursor) {
	for _, n := range append([]*volume.Node{file}, tx.Ancestors(file.Parent())...) {
		if n.ID == scope || len(n.Links) == 0 {
			break
		}
		c = append(c, frame{dir: n.Parent(), after: n.Links[0].Name})
	}
	slices.Reverse(c)
	return c
}

// next returns up to most files, and stops once they weigh room. It stops
// early at the end, or at a folder that must be listed first.
func (c *cursor) next(tx *view.Tx, most int, room, window int64) (files []*volume.Node, unlisted volume.ID) {
	const page = 128
	for steps := 0; len(*c) > 0 && steps < most && room > 0; steps++ {
		f := &(*c)[len(*c)-1]
		if len(f.page) == 0 {
			if listed, _ := tx.Listed(f.dir); !listed {
				if dir, _ := tx.Node(f.dir); dir.Live() {
					return files, f.dir
				}
			}
			if f.page, _ = tx.Mirror().Names(f.dir, f.after, page); len(f.page) == 0 {
				*c = (*c)[:len(*c)-1]
				continue
			}
		}
		name := f.page[0]
		f.after, f.page = name.Name, f.page[1:]
		switch n, _ := tx.Node(name.ID); {
		case !n.Live():
		case n.Kind == volume.Dir:
			*c = append(*c, frame{dir: n.ID})
		case n.Kind == volume.File && n.Content.Size <= window:
			files, room = append(files, n), room-weight(n)
		}
	}
	return files, volume.ID{}
}
