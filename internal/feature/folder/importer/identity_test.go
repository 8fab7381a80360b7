package importer

import (
	"path/filepath"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/notes"
)

func at(path string, inode uint64, born int64) notes.Folder {
	return notes.Folder{Path: path, Inode: inode, Born: born}
}

func TestFolderIsKnownByItsInodeAndBirthOrElseByItsFiles(t *testing.T) {
	old, moved := filepath.Join(t.TempDir(), "old"), filepath.Join(t.TempDir(), "moved")
	for name, c := range map[string]struct {
		was, now notes.Folder
		diskTop  bool
		want     likeness
	}{
		"moved":         {at(old, 7, 1), at(moved, 7, 1), false, certain},
		"inode reused":  {at(old, 7, 1), at(moved, 7, 2), false, unlike},
		"born together": {at(old, 7, 1), at(moved, 8, 1), false, unlike},
		"made again":    {at(old, 7, 1), at(old, 7, 2), false, possible},
		"same disk":     {at(old, 2, 1), at(old, 2, 1), true, certain},

		"no birth, in place":   {at(old, 7, 0), at(old, 7, 0), false, certain},
		"no birth, moved":      {at(old, 7, 0), at(moved, 7, 0), false, possible},
		"no birth, disk's top": {at(old, 1, 0), at(old, 1, 0), true, possible},
		"no inode, in place":   {at(old, 0, 0), at(old, 0, 0), false, certain},
		"no inode, elsewhere":  {at(old, 0, 0), at(moved, 0, 0), false, unlike},
	} {
		top := item{path: c.now.Path, stamp: notes.Stamp{Inode: c.now.Inode, Born: c.now.Born}, mountPoint: c.diskTop}
		if got := top.likeness(c.was); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}

func TestNotesOfAnExportAreKeptUnlessItsFolderIsLongGone(t *testing.T) {
	earlier, errEarlier := topOf(t.TempDir())
	next, errNext := topOf(t.TempDir())
	if errEarlier != nil || errNext != nil {
		t.Fatal(errEarlier, errNext)
	}
	there := notes.Source{Folder: earlier.folder()}
	gone := there
	gone.Folder.Path += "-gone"
	month, year := time.Now().AddDate(0, -1, 0), time.Now().AddDate(-1, 0, 0)
	if isSpentExport(there, year, next) || isSpentExport(gone, month, next) {
		t.Error("notes that may be needed are dropped")
	}
	if !isSpentExport(gone, year, next) || !isSpentExport(there, month, earlier) {
		t.Error("useless notes are kept")
	}
}
