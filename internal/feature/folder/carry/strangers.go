package carry

import (
	"path"

	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// strangers finds the folders on a device that have nothing to do with the volume. People put such folders on a
// key for other purposes, and bringing them back would publish them to everyone who reads the volume.
type strangers struct {
	// carried has the device's folders that stand for one in the volume.
	carried map[string]bool
	// earlier has those that held a file before the device was first filled.
	earlier map[string]bool
}

func findStrangers(r *record.Record) strangers {
	s := strangers{carried: map[string]bool{}, earlier: map[string]bool{}}
	for at, e := range r.Entries {
		switch {
		case e.Kind == record.Folder:
			markUpwards(s.carried, at)
		case e.Foreign:
			markUpwards(s.earlier, path.Dir(at))
		default:
			markUpwards(s.carried, path.Dir(at))
		}
	}
	return s
}

func markUpwards(marks map[string]bool, folder string) {
	for ; folder != "." && !marks[folder]; folder = path.Dir(folder) {
		marks[folder] = true
	}
}

// holding returns the strange folder that a file is in, if any. A new folder inside a carried one is not strange.
func (s strangers) holding(file string) (folder string, found bool) {
	for at := path.Dir(file); at != "." && !s.carried[at]; at = path.Dir(at) {
		folder = at
	}
	return folder, folder != "" && (path.Dir(folder) == "." || s.earlier[folder])
}
