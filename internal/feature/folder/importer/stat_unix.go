//go:build linux || darwin

package importer

import (
	"os"
	"path/filepath"
	"syscall"
)

// isOnOtherDevice reports whether a folder is on another device than the one that holds it.
func (it *item) isOnOtherDevice() bool {
	parent, err := os.Stat(filepath.Dir(it.path))
	return err == nil && parent.Sys().(*syscall.Stat_t).Dev != it.info.Sys().(*syscall.Stat_t).Dev
}
