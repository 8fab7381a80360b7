package main

import (
	"github.com/caravanfs/caravanfs/internal/sys/homedir"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// filledFolders is this user's memory of the folders that cfs carry and cfs backup have filled.
func filledFolders() media.Memory {
	// With no home folder the path is empty, and nothing is remembered.
	dir, _ := homedir.State("carried")
	return media.Memory(dir)
}
