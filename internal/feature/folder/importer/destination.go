package importer

import (
	"fmt"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// CheckDestination says why no folder can be imported to a path in a volume, if so.
func CheckDestination(path string) error {
	if path == "" {
		return nil
	}
	if len(path) > notes.MaxPath || volume.CheckPath(path) != nil {
		return fmt.Errorf("%.80q is no path in a volume; use names of 1 to %d bytes, other than . and .., "+
			"between slashes", path, volume.MaxName)
	}
	if first, _, _ := strings.Cut(path, "/"); first == volume.SnapshotsName {
		return fmt.Errorf("%s is where the volume shows its snapshots; choose another destination", first)
	}
	return nil
}

// destination finds or makes the folder that a new source goes to, and returns the note to compare
// the source's top with. An empty folder gets the top's mode and owner. One that has entries keeps its own.
func destination(v Volume, ops *opList, path string, top *item) (*notes.Note, error) {
	dir, err := v.Lookup(volume.Link{Dir: volume.Root})
	if err != nil {
		return nil, err
	}
	var names []string
	if path != "" {
		names = strings.Split(path, "/")
	}
	for i, name := range names {
		next, err := v.Lookup(volume.Link{Dir: dir.ID, Name: name})
		if err != nil {
			return nil, err
		}
		if next == nil {
			return top.note(makeFolders(ops, dir.ID, names[i:], top)), nil
		}
		if next.Kind != volume.Dir {
			return nil, fmt.Errorf("%s is in the volume, and is no folder; choose another destination",
				strings.Join(names[:i+1], "/"))
		}
		dir = next
	}
	if dir.Entries > 0 {
		return top.note(dir.ID), nil
	}
	return notes.Of(dir.ID, volume.Values{Kind: volume.Dir, Attrs: dir.Attrs}), nil
}

// makeFolders makes each name in the one before, and returns the last, which is like top.
func makeFolders(ops *opList, dir volume.ID, names []string, top *item) volume.ID {
	between := volume.Values{Kind: volume.Dir, Attrs: top.values.Attrs}
	between.Mode = 0o755
	last := len(names) - 1
	for _, name := range names[:last] {
		dir = ops.create(volume.Link{Dir: dir, Name: name}, between)
	}
	return ops.create(volume.Link{Dir: dir, Name: names[last]}, top.values)
}
