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
func newCursor(v *view.View, file *volume.Node, scope volume.ID) (c cursor) {
	v.Lock()
	defer v.Unlock()
	for _, n := range append([]*volume.Node{file}, v.Ancestors(file.Parent())...) {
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
func (c *cursor) next(v *view.View, most int, room, window int64) (files []*volume.Node, unlisted volume.ID, ended bool) {
	const page = 128
	v.Lock()
	defer v.Unlock()
	for steps := 0; len(*c) > 0 && steps < most && room > 0; steps++ {
		f := &(*c)[len(*c)-1]
		if len(f.page) == 0 {
			if listed, _ := v.Listed(f.dir); !listed {
				if dir, _ := v.Node(f.dir); dir.Live() {
					return files, f.dir, false
				}
			}
			if f.page, _ = v.Mirror().Names(f.dir, f.after, page); len(f.page) == 0 {
				*c = (*c)[:len(*c)-1]
				continue
			}
		}
		name := f.page[0]
		f.after, f.page = name.Name, f.page[1:]
		switch n, _ := v.Node(name.ID); {
		case !n.Live():
		case n.Kind == volume.Dir:
			*c = append(*c, frame{dir: n.ID})
		case n.Kind == volume.File && n.Content.Size <= window:
			files, room = append(files, n), room-weight(n)
		}
	}
	return files, volume.ID{}, len(*c) == 0
}
