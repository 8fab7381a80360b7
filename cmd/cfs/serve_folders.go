package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// checkFolders catches the mistakes of a first start before anything is written.
func (f serveFlags) checkFolders() error {
	if f.folder != "" {
		if _, err := os.Stat(f.folder); err != nil {
			return fmt.Errorf("%s: %w; name an existing folder after --import", f.folder, errors.Unwrap(err))
		}
	}
	if f.store.data == "" || f.store.meta != "" {
		return nil
	}
	entries, _ := os.ReadDir(f.store.data)
	if slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() == "lock" || e.Name() == "log" }) {
		return nil
	}
	if at := slices.IndexFunc(entries, isUsersFile); at >= 0 {
		return fmt.Errorf("%s: the folder has other files, such as %q; --data takes a new or empty one, and --import FOLDER brings files in", f.store.data, entries[at].Name())
	}
	return nil
}

// isUsersFile leaves out what a new disk, a new account or a server's set-up puts in a folder.
func isUsersFile(e fs.DirEntry) bool {
	name := e.Name()
	return !strings.HasPrefix(name, ".") && !slices.Contains([]string{".key", ".geoplex"}, filepath.Ext(name)) &&
		!slices.Contains([]string{"lost+found", "index.db", "geoplex"}, name)
}
