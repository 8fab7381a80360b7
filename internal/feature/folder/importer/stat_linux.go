package importer

import (
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// statSystem adds what only the system's own stat tells.
func (it *item) statSystem() {
	st := it.info.Sys().(*syscall.Stat_t)
	v := &it.values
	v.Mode, v.UID, v.GID, v.Rdev = st.Mode&0o7777, st.Uid, st.Gid, uint32(st.Rdev)
	it.inode, it.stamp = inode{st.Dev, st.Ino}, notes.Stamp{Inode: st.Ino, Changed: st.Ctim.Nano()}
	it.shared = st.Nlink > 1 && v.Kind != volume.Dir
	v.Xattrs = readXattrs(it.path)
	if v.Kind == volume.Dir {
		it.statFolder()
	}
}

// statFolder adds a folder's birth time, and whether it is a mount point. Only a
// recent kernel says so itself, and only then is a bind mount of the same disk noticed.
func (it *item) statFolder() {
	var st unix.Statx_t
	err := unix.Statx(unix.AT_FDCWD, it.path, unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BTIME, &st)
	if err == nil && st.Mask&unix.STATX_BTIME != 0 && st.Btime.Sec > 0 {
		it.stamp.Born = time.Unix(st.Btime.Sec, int64(st.Btime.Nsec)).UnixNano()
	}
	if err == nil && st.Attributes_mask&unix.STATX_ATTR_MOUNT_ROOT != 0 {
		it.mountPoint = st.Attributes&unix.STATX_ATTR_MOUNT_ROOT != 0
	} else {
		it.mountPoint = it.isOnOtherDevice()
	}
}

// readXattrs returns the attributes that belong to the file rather than to this
// machine's security policy.
func readXattrs(path string) []volume.Xattr {
	if size, err := unix.Llistxattr(path, nil); err != nil || size == 0 {
		return nil
	}
	buf := make([]byte, volume.MaxXattr)
	size, err := unix.Llistxattr(path, buf)
	if err != nil {
		return nil
	}
	var xattrs []volume.Xattr
	for _, name := range slices.Sorted(strings.SplitSeq(string(buf[:size]), "\x00")) {
		if !strings.HasPrefix(name, "user.") && name != "security.capability" {
			continue
		}
		if size, err := unix.Lgetxattr(path, name, buf); err == nil {
			xattrs = append(xattrs, volume.Xattr{Name: name, Value: string(buf[:size])})
		}
	}
	return xattrs
}
