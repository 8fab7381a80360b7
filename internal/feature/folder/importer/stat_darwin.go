package importer

import "syscall"

// statSystem adds what identifies a folder. Owners, hard links and extended attributes are read only on Linux.
func (it *item) statSystem() {
	if !it.info.IsDir() {
		return
	}
	st := it.info.Sys().(*syscall.Stat_t)
	it.stamp.Inode, it.stamp.Born = st.Ino, max(0, st.Birthtimespec.Nano())
	it.mountPoint = it.isOnOtherDevice()
}
