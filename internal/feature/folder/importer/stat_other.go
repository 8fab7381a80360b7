//go:build !linux && !darwin

package importer

import "path/filepath"

// statSystem knows a disk only by its top's path, as in E:\. Owners, hard links and
// extended attributes are read only on Linux.
func (it *item) statSystem() { it.mountPoint = filepath.Dir(it.path) == it.path }
