//go:build !linux

package importer

// statSystem adds nothing: owners, hard links and extended attributes are read
// only on Linux.
func (it *item) statSystem() {}
