//go:build !linux

package tree

import "os"

// OnlyFolder is nothing here, where listing anything else fails a moment later.
const OnlyFolder = 0

// openBeneath opens name without leaving root, not even by a symbolic link.
func openBeneath(root, name string, flags int) (*os.File, error) {
	return openInRoot(root, name, flags)
}
