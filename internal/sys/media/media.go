// Package media knows what is mounted, and what an unplugged disk leaves behind.
// A Table comes from the mount table, and so never waits for a file system.
package media

import (
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// A Mount is a mounted file system.
type Mount struct {
	ID    int
	Point string
	Type  string
}

// A Table lists mounts, each after those that it lies on.
type Table []Mount

// Mounted returns the system's table, or an empty one if that cannot be read.
func Mounted() Table {
	mounts, _ := mountinfo.GetMounts(nil)
	table := make(Table, len(mounts))
	for i, m := range mounts {
		table[i] = Mount{m.ID, m.Mountpoint, m.FSType}
	}
	return table
}

// Media returns the mounts that could be something that a person carries.
func (t Table) Media() Table {
	return slices.DeleteFunc(slices.Clone(t), func(m Mount) bool {
		if m.Point == "/" || m.IsVolume() || slices.Contains(neverMedia, m.Type) {
			return true
		}
		return !Within(m.Point, "/run/media") && withinAny(m.Point, "/proc", "/sys", "/dev", "/run", "/snap", "/var/lib")
	})
}

// neverMedia are types of file system that are remote or hold no one's files.
var neverMedia = []string{
	"9p", "afs", "autofs", "ceph", "cifs", "coda", "nfs", "nfs4", "smb3", "nsfs", "overlay", "proc", "sysfs",
	"fuse.sshfs", "fuse.rclone", "fuse.s3fs", "fuse.gvfsd-fuse", "fuse.portal",
}

// Volumes returns the mounts of CaravanFS itself.
func (t Table) Volumes() Table {
	return slices.DeleteFunc(slices.Clone(t), func(m Mount) bool { return !m.IsVolume() })
}

// Points returns the mount points.
func (t Table) Points() []string {
	points := make([]string, len(t))
	for i, m := range t {
		points[i] = m.Point
	}
	return points
}

// Holding returns the mount that path lies on.
func (t Table) Holding(path string) Mount {
	var found Mount
	for _, m := range t {
		if Within(path, m.Point) && len(m.Point) >= len(found.Point) {
			found = m
		}
	}
	return found
}

// IsVolume reports whether m is a CaravanFS mount, which as a source could
// end up waiting for itself.
func (m Mount) IsVolume() bool { return m.Type == "fuse.caravanfs" || m.Type == "fuse.cfs" }

// IsRemovable reports whether m looks like a medium that others have written to.
func (m Mount) IsRemovable() bool {
	switch m.Type {
	case "vfat", "msdos", "exfat", "iso9660", "udf", "fuseblk", "fuse.fuseiso":
		return true
	}
	return withinAny(m.Point, "/media", "/run/media")
}

// Within reports whether path is folder or lies under it. Both must be clean.
func Within(path, folder string) bool {
	rest, ok := strings.CutPrefix(path, strings.TrimSuffix(folder, "/"))
	return ok && (rest == "" || rest[0] == '/')
}

func withinAny(path string, folders ...string) bool {
	return slices.ContainsFunc(folders, func(folder string) bool { return Within(path, folder) })
}
