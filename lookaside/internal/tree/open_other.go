//go:build !linux

package tree

import "os"

// openBeneath opens name without leaving root, not even by a symbolic link.
func openBeneath(root, name string, flags int) (*os.File, error) {
	return openInRoot(root, name, flags)
}
