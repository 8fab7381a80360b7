// Package record is the format in which a device says what was carried onto it:
// a header, a snapshot of entries, and then appended changes. It knows nothing
// of files, and trusts nothing that it reads.
package record

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Record is what is known of one device.
type Record struct {
	Header
	// Entries is keyed by Entry.Path.
	Entries map[string]Entry
}

// A Header says what a device is a copy of.
type Header struct {
	// ID is random, and tells this device from the next one at the same path.
	ID [16]byte
	// Volume is the volume's identity, and Folder the carried folder's path in it.
	Volume, Folder string
	// MaxFile is the size of the largest file that the device takes, or zero if
	// it has refused none.
	MaxFile int64
}

// An Entry ties a file or folder on the device to one in the volume.
type Entry struct {
	// Path is on the device, and Origin is in the carried folder.
	Path, Origin string
	Kind         Kind
	// Offset is where in Origin a Part starts.
	Offset int64
	// Foreign says that carry did not make it, and so may never replace or remove it.
	Foreign bool
	// Base is what the device and the volume last agreed on. Next is about to
	// take its place, or has; only the file's content can tell.
	Base, Next Version
}

// A Kind says what an Entry stands for.
type Kind uint8

// The kinds. An entry of the kind Gone takes back the one with its Path.
const (
	Gone Kind = iota
	Folder
	File
	Part
)

// A Version is one content of a file on the device. The zero Version is none.
type Version struct {
	Valid   bool
	Content content.Ref
	// Source is the volume's file when it had that content, or zero if unknown.
	Source Stamp
}

// Is reports whether v has the given content.
func (v Version) Is(ref content.Ref) bool { return v.Valid && v.Content == ref }

// A Stamp changes whenever a file in the volume does. Times are in nanoseconds.
type Stamp struct {
	Size, Mtime, Ctime int64
	Inode              uint64
}

// Apply makes one change.
func (r *Record) Apply(e Entry) {
	if e.Kind == Gone {
		delete(r.Entries, e.Path)
	} else {
		r.Entries[e.Path] = e
	}
}
