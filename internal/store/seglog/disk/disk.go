// Package disk is the narrow view that a segment log has of its storage: a
// flat folder of named files. It knows nothing of what they hold, so that
// encryption, fault injection and erasure coding can wrap it.
package disk

import (
	"errors"
	"io"
	"syscall"
)

// A Disk is a flat folder of files, safe for concurrent use. An error about a
// missing file wraps fs.ErrNotExist, and one about room wraps syscall.ENOSPC.
type Disk interface {
	// Create opens an empty file, emptying any that has the name.
	Create(name string) (File, error)
	// Open opens an existing file for reading and writing.
	Open(name string) (File, error)
	// Remove deletes a file that is not open.
	Remove(name string) error
	// List returns the names of all files, in any order.
	List() ([]string, error)
	// Sync makes earlier creations and removals survive a power cut.
	Sync() error
}

// A Renamer is a Disk that can rename a file in one step, over any that has
// the new name. Sync makes that survive a power cut.
type Renamer interface {
	Disk
	Rename(from, to string) error
}

// A File is safe for concurrent use.
type File interface {
	io.ReaderAt
	io.WriterAt
	io.Closer
	// Sync makes earlier writes and truncations survive a power cut.
	Sync() error
	Truncate(size int64) error
	Size() (int64, error)
}

// A Flusher is a File that can start writing to the medium ahead of a Sync.
type Flusher interface {
	// StartFlush is a hint and promises nothing.
	StartFlush()
}

// An Allocator is a File that can take room on the disk without writing to it.
type Allocator interface {
	// Allocate extends the file over a range. It may fail where writing would not.
	Allocate(offset, length int64) error
}

// IsFull reports whether err says that a disk or a quota has no room left.
func IsFull(err error) bool {
	return errors.Is(err, syscall.ENOSPC) || errors.Is(err, errNoRoom)
}
