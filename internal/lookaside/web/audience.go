package web

import (
	"io/fs"
	"os"
	"path/filepath"
)

// IsPublic reports whether a mode lets everyone read a regular file, or list and enter a folder.
func IsPublic(mode fs.FileMode) bool {
	if mode.IsDir() {
		return mode&0o555 == 0o555
	}
	return mode.IsRegular() && mode&0o444 == 0o444
}

// An audience tells which files under a folder everyone may read. The server's own right to open a file says
// nothing of that. It remembers what it has seen of folders, so make a new one for each request.
type audience struct {
	top string
	// public has the answers for folders, by their paths from top.
	public map[string]bool
}

func newAudience(top string) *audience { return &audience{top: top, public: map[string]bool{}} }

// mayRead refuses a file that was reached by a symbolic link, which may lead into a private folder.
func (a *audience) mayRead(f *os.File) bool {
	name, err := filepath.Rel(a.top, f.Name())
	if err != nil || !filepath.IsLocal(name) || !a.mayEnter(filepath.Dir(name)) {
		return false
	}
	opened, errOpened := f.Stat()
	named, errNamed := os.Lstat(f.Name())
	return errOpened == nil && errNamed == nil && os.SameFile(opened, named) && IsPublic(opened.Mode())
}

func (a *audience) mayEnter(folder string) bool {
	public, known := a.public[folder]
	if known {
		return public
	}
	stat := os.Lstat
	if folder == "." {
		// Whoever started the server has chosen this name, link or not.
		stat = os.Stat
	}
	info, err := stat(filepath.Join(a.top, folder))
	public = err == nil && IsPublic(info.Mode()) && (folder == "." || a.mayEnter(filepath.Dir(folder)))
	a.public[folder] = public
	return public
}
