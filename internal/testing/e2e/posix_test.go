package e2e

import (
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// everywhere runs work online and offline, and verify on that host and on another.
func everywhere(t *testing.T, work, verify func(*testing.T, *cfstest.Mount)) {
	t.Parallel()
	onlineAndOffline(t, newOffice, func(t *testing.T, m *cfstest.Mount) {
		work(t, m)
		verify(t, m)
	}, verify)
}

func script(text string) func(*testing.T, *cfstest.Mount) {
	return func(_ *testing.T, m *cfstest.Mount) { m.Shell(text) }
}

func TestHardLinksAcrossFoldersShareOneFileAndAreCounted(t *testing.T) {
	everywhere(t, script(`mkdir -p a/x a/y a/z b; echo one > a/f; ln a/f b/g; ln a/f b/h; ln b/h top
		echo two >> b/g; rm a/f; rmdir a/x; mv a/y b/`),
		func(t *testing.T, m *cfstest.Mount) {
			for _, name := range []string{"b/g", "b/h", "top"} {
				wantContent(t, m.Path(name), "one\ntwo\n")
				wantEqual(t, "the inode of "+name, stat(t, m.Path(name)).Ino, stat(t, m.Path("top")).Ino)
			}
			wantEqual(t, "the link counts", m.Shell("stat -c %h top . a b b/y | xargs"), "3 4 3 3 2\n")
		})
}

func TestFIFOsAndSocketsCanBeMade(t *testing.T) {
	everywhere(t, func(t *testing.T, m *cfstest.Mount) {
		check(t, syscall.Mkfifo(m.Path("fifo"), 0o640))
		listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: m.Path("socket")})
		check(t, err)
		listener.SetUnlinkOnClose(false)
		conn, err := net.Dial("unix", m.Path("socket"))
		check(t, err)
		check(t, conn.Close())
		check(t, listener.Close())
	}, func(t *testing.T, m *cfstest.Mount) {
		wantEqual(t, "the types", m.Shell("stat -c %F fifo socket | xargs"), "fifo socket\n")
	})
}

func TestDeviceNodesAreKeptButOpenOnlyWhenRootOptsIn(t *testing.T) {
	need.Root(t)
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount("--privileged")
	a.Shell("mknod zero c 1 5; mknod block b 259 70000; mkfifo fifo")
	settle(t, a, b)
	wantEqual(t, "the devices", b.Shell("stat -c '%F %t:%T' zero block"), "character special file 1:5\nblock special file 103:11170\n")
	wantUnreadable(t, a.Path("zero"), syscall.EACCES)
	wantEqual(t, "what the device gives", b.Shell("head -c 3 zero"), "\x00\x00\x00")
	wantEqual(t, "what the FIFO gives", b.Shell("echo through > fifo & cat fifo"), "through\n")
}

func TestExtendedAttributesAreKept(t *testing.T) {
	largest := noise("attribute", 64*kib)
	everywhere(t, func(t *testing.T, m *cfstest.Mount) {
		f := m.Path("f")
		write(t, f, "content")
		check(t, unix.Setxattr(f, "user.large", []byte(largest), unix.XATTR_CREATE))
		check(t, unix.Setxattr(f, "user.empty", nil, 0))
		check(t, unix.Setxattr(f, "user.gone", []byte("x"), 0))
		check(t, unix.Removexattr(f, "user.gone"))
		wantErrno(t, unix.Setxattr(f, "user.empty", nil, unix.XATTR_CREATE), syscall.EEXIST)
		wantErrno(t, unix.Setxattr(f, "user.gone", nil, unix.XATTR_REPLACE), syscall.ENODATA)
		wantErrno(t, unix.Removexattr(f, "user.gone"), syscall.ENODATA)
		write(t, f, "new content")
	}, func(t *testing.T, m *cfstest.Mount) {
		buffer := make([]byte, 64*kib)
		n, err := unix.Listxattr(m.Path("f"), buffer)
		check(t, err)
		wantEqual(t, "the list", string(buffer[:n]), "user.empty\x00user.large\x00")
		n, err = unix.Getxattr(m.Path("f"), "user.large", nil)
		check(t, err)
		wantEqual(t, "the size", n, len(largest))
		_, err = unix.Getxattr(m.Path("f"), "user.large", buffer[:10])
		wantErrno(t, err, syscall.ERANGE)
		n, err = unix.Getxattr(m.Path("f"), "user.large", buffer)
		check(t, err)
		wantBytes(t, "the attribute", string(buffer[:n]), largest)
	})
}

func TestEveryKindOfNodeKeepsNanosecondTimes(t *testing.T) {
	everywhere(t, script(`mkdir d; echo x > d/f; ln -s nowhere l; mkfifo p
		touch -hm -d @1000000000.000000001 d d/f l p; touch -ha -d @-5.25 d d/f l p`),
		func(t *testing.T, m *cfstest.Mount) {
			for _, name := range []string{"d", "d/f", "l", "p"} {
				st := stat(t, m.Path(name))
				wantEqual(t, "the mtime of "+name, st.Mtim, syscall.Timespec{Sec: 1e9, Nsec: 1})
				wantEqual(t, "the atime of "+name, st.Atim, syscall.Timespec{Sec: -6, Nsec: 75e7})
			}
		})
}

func TestInodeNumbersOutlastUploadsEditsRenamesAndRemounts(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	goOffline(t, a)
	a.Shell("mkdir d; echo one > d/f; echo other > d/g")
	before := a.Shell("stat -c %i d d/f d/g")
	wantEqual(t, "the count of different inodes", len(slices.Compact(strings.Fields(before))), 3)
	settle(t, a, b)
	b.Shell("echo two >> d/f; mv d e")
	settle(t, b, a)
	wantEqual(t, "the inodes after the edit", a.Shell("stat -c %i e e/f e/g"), before)
	a.Restart()
	wantEqual(t, "the inodes after a remount", a.Shell("stat -c %i e e/f e/g"), before)
	wantEqual(t, "the inodes on another host", b.Shell("stat -c %i e e/f e/g"), before)
}

func TestRenameHonoursItsFlagsAndRules(t *testing.T) {
	everywhere(t, func(t *testing.T, m *cfstest.Mount) {
		files{"one": "1", "two": "2", "dir/inner": "3", "full/f": "4"}.writeTo(t, m.Dir)
		rename := func(from, to string, flags uint) error {
			return unix.Renameat2(unix.AT_FDCWD, m.Path(from), unix.AT_FDCWD, m.Path(to), flags)
		}
		wantErrno(t, rename("one", "two", unix.RENAME_NOREPLACE), syscall.EEXIST)
		wantErrno(t, rename("one", "absent", unix.RENAME_EXCHANGE), syscall.ENOENT)
		wantErrno(t, rename("dir", "full", 0), syscall.ENOTEMPTY)
		wantErrno(t, rename("one", strings.Repeat("n", 256), 0), syscall.ENAMETOOLONG)
		wantErrno(t, syscall.Rmdir(m.Path("full")), syscall.ENOTEMPTY)
		check(t, rename("one", "full/moved", unix.RENAME_NOREPLACE))
		check(t, rename("full/f", "dir", unix.RENAME_EXCHANGE))
	}, func(t *testing.T, m *cfstest.Mount) {
		files{"two": "2", "dir": "4", "full/moved": "1", "full/f/inner": "3"}.wantIn(t, m.Dir)
		wantEqual(t, "the link counts", m.Shell("stat -c %h . full | xargs"), "3 3\n")
	})
}

func TestStatfsShowsTheRoomForWriting(t *testing.T) {
	m := newOffice(t, nil).mount("--cache-size", "64MiB")
	goOffline(t, m)
	var before, after syscall.Statfs_t
	check(t, syscall.Statfs(m.Dir, &before))
	write(t, m.Path("f"), noise("f", 8*mib))
	check(t, syscall.Statfs(m.Dir, &after))
	wantEqual(t, "the size", int64(before.Blocks)*before.Frsize, 64*mib)
	wantEqual(t, "the room taken, in MiB", int64(before.Bavail-after.Bavail)*before.Frsize/mib, 8)
	wantEqual(t, "the longest name", before.Namelen, 255)
}

func TestAppendersNeverOverwriteEachOther(t *testing.T) {
	everywhere(t, script(`for writer in a b c; do for i in $(seq 100); do echo $writer$i >> log; done & done; wait`),
		func(t *testing.T, m *cfstest.Mount) {
			wantEqual(t, "the count of different lines", m.Shell("grep -x '[abc][0-9]*' log | sort -u | wc -l"), "300\n")
		})
}

func TestHolesAreFoundAndPunched(t *testing.T) {
	const far = 64 * mib
	data := noise("sparse", 3*mib)
	everywhere(t, func(t *testing.T, m *cfstest.Mount) {
		f := open(t, m.Path("sparse"), os.O_RDWR|os.O_CREATE)
		writeAt(t, f, 0, data)
		writeAt(t, f, far, "end")
		check(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, mib-5, mib+10))
		check(t, f.Close())
	}, func(t *testing.T, m *cfstest.Mount) {
		f := open(t, m.Path("sparse"), os.O_RDONLY)
		for _, seek := range []struct {
			from   int64
			whence int
			want   int64
		}{{0, unix.SEEK_HOLE, mib}, {mib, unix.SEEK_DATA, 2 * mib}, {2 * mib, unix.SEEK_HOLE, 3 * mib}, {3 * mib, unix.SEEK_DATA, far}, {far, unix.SEEK_HOLE, far + 3}} {
			at, err := f.Seek(seek.from, seek.whence)
			check(t, err)
			wantEqual(t, "the offset found", at, seek.want)
		}
		wantBytes(t, "its start", m.Shell("head -c 3M sparse"), data[:mib-5]+strings.Repeat("\x00", mib+10)+data[2*mib+5:])
		wantBelow(t, "the traffic", m.Status().BytesFromServer, 3*mib)
	})
}

func TestHugeSparseFileCostsNothing(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount("--cache-size", "16MiB"), o.mount()
	a.Shell("truncate -s 1T huge; echo end >> huge")
	wantErrno(t, os.Truncate(a.Path("huge"), 16<<40+1), syscall.EFBIG)
	settle(t, a, b)
	wantEqual(t, "its end", b.Shell("tail -c 5 huge"), "\x00end\n")
	at, err := open(t, b.Path("huge"), os.O_RDONLY).Seek(0, unix.SEEK_DATA)
	check(t, err)
	wantEqual(t, "its first data", at, 1<<40)
}

func TestLocksExcludeOtherProcesses(t *testing.T) {
	cfstest.Need(t, "flock")
	m := newOffice(t, files{"f": "0123456789"}).mount()
	holder, rival := open(t, m.Path("f"), os.O_RDWR), open(t, m.Path("f"), os.O_RDWR)
	const tryFlock = "flock -n f echo free || echo held"
	check(t, unix.Flock(int(holder.Fd()), unix.LOCK_EX))
	wantEqual(t, "the lock", m.Shell(tryFlock), "held\n")
	m.Shell("echo more >> f")
	m.Sync()
	wantEqual(t, "the lock after an upload", m.Shell(tryFlock), "held\n")
	check(t, unix.Flock(int(holder.Fd()), unix.LOCK_UN))
	wantEqual(t, "the lock once it is let go", m.Shell(tryFlock), "free\n")

	// A lock of an open file description has another owner than the process's.
	lockRange := func(f *os.File, command int, start int64) error {
		return unix.FcntlFlock(f.Fd(), command, &unix.Flock_t{Type: unix.F_WRLCK, Start: start, Len: 4})
	}
	check(t, lockRange(holder, unix.F_SETLK, 0))
	wantErrno(t, lockRange(rival, unix.F_OFD_SETLK, 2), syscall.EAGAIN)
	check(t, lockRange(rival, unix.F_OFD_SETLK, 4))
	check(t, holder.Close())
	check(t, lockRange(rival, unix.F_OFD_SETLK, 2))
}
