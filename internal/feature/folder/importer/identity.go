package importer

import (
	"bytes"
	"os"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// thisMachine includes the host's name, since copies of one image often have the same machine-id.
func thisMachine() notes.Machine {
	id, _ := os.ReadFile("/etc/machine-id")
	name, _ := os.Hostname()
	var machine notes.Machine
	blake3.DeriveKey("CaravanFS import machine v1", append(bytes.TrimSpace(id), "\n"+name...), machine[:])
	return machine
}

// folder returns what is noted of a source's top, to know it again.
func (it *item) folder() notes.Folder {
	return notes.Folder{Machine: thisMachine(), Path: it.path, Inode: it.stamp.Inode, Born: it.stamp.Born}
}

// A likeness is what a folder's path, inode and birth time say of whether it is one that was seen before.
type likeness int

const (
	unlike likeness = iota
	// possible leaves it to the folder's files. It may have been copied back, or be another disk.
	possible
	certain
)

// likeness compares a source's top with a folder that was seen on the same machine.
func (it *item) likeness(was notes.Folder) likeness {
	samePath := it.path == was.Path
	sameInode := it.stamp.Inode == was.Inode && it.stamp.Born == was.Born
	born := it.stamp.Born != 0
	switch {
	case sameInode && born && (samePath || !it.isCloneOf(was)):
		return certain
	case sameInode && samePath && !it.mountPoint:
		// With no birth time, the tops of all disks look alike.
		return certain
	case samePath, sameInode && !born && was.Inode != 0:
		return possible
	}
	return unlike
}

// isCloneOf reports whether the folder is still at its old path, so that the item is a copy of its whole disk.
func (it *item) isCloneOf(was notes.Folder) bool {
	there := &item{path: was.Path}
	if there.stat() != nil {
		return false
	}
	return there.stamp.Inode == was.Inode && there.stamp.Born == was.Born && !os.SameFile(there.info, it.info)
}

// predates reports whether the item is the folder of a note that has no birth time, as those in
// format 1. A folder that has only got the inode of a deleted one was born after that one's last change.
func (it *item) predates(top *notes.Note) bool {
	was, now := top.Stamp, it.stamp
	return was.Born == 0 && was.Inode == now.Inode && now.Born != 0 && now.Born <= was.Changed && !it.mountPoint
}
