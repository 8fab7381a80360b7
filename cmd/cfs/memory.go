package main

import (
	"cmp"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/media"
)

// filledFolders is this user's memory of the folders that cfs carry and cfs backup have filled.
func filledFolders() media.Memory {
	state := os.Getenv("XDG_STATE_HOME")
	if home, err := os.UserHomeDir(); err == nil {
		state = cmp.Or(state, filepath.Join(home, ".local", "state"))
	}
	if state == "" {
		return ""
	}
	return media.Memory(filepath.Join(state, "caravanfs", "carried"))
}
