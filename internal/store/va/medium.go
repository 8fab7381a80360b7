package va

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// FolderName is that of a VA's folder on its device.
const FolderName = "caravanfs-va"

// A Medium is a VA's files, held by one host. Any of its calls may hang.
type Medium interface {
	seglog.Disk
	// Free returns the room left on the medium, or ErrAbsent once it has gone.
	Free() (int64, error)
	// Release lets another host have it.
	Release()
}

// Devices finds the media of VAs by path. Tests have their own.
type Devices interface {
	// Take opens the VA on a device, or fails with ErrAbsent.
	Take(device string) (Medium, error)
	// Make gives a device an empty medium, or fails with fs.ErrExist.
	Make(device string) (Medium, error)
	// Probe gives the zero Sighting unless a device has a VA that the key opens.
	Probe(device string, key *Key) Sighting
	// SharesDisk reports whether the VA on a device lies on the same disk as a folder.
	SharesDisk(device, folder string) bool
}

// A Sighting describes a device that has a VA.
type Sighting struct {
	// Size is that of its file system.
	Size int64

	mount             uint64
	changed, modified unix.StatxTimestamp
}

// Follows reports whether the device may have stayed where it was since an
// earlier sighting: it has not been mounted again, nor moved away and back.
func (s Sighting) Follows(earlier Sighting) bool {
	return s.Size > 0 && s.mount == earlier.mount && (s.changed == earlier.changed || s.modified != earlier.modified)
}

// Folders are the Devices of this machine: any folder that it can write to.
type Folders struct{}

// Take implements Devices.
func (Folders) Take(device string) (Medium, error) {
	if err := checkPlace(device); err != nil {
		return nil, err
	}
	return take(filepath.Join(device, FolderName), 0)
}

// Make implements Devices.
func (Folders) Make(device string) (Medium, error) {
	if err := checkPlace(device); err != nil {
		return nil, err
	}
	if err := os.Mkdir(device, 0o755); errors.Is(err, fs.ErrNotExist) {
		return nil, errors.New("no such folder; is the device plugged in?")
	}
	path := filepath.Join(device, FolderName)
	// Only an empty folder goes, as a failed attempt leaves it.
	_ = syscall.Rmdir(path)
	if err := os.Mkdir(path, 0o700); err != nil {
		return nil, err
	}
	if parent, err := os.Open(device); err == nil {
		// Not every system can sync a folder.
		_, _ = parent.Sync(), parent.Close()
	}
	return take(path, os.O_CREATE)
}

// Probe implements Devices.
func (Folders) Probe(device string, key *Key) Sighting {
	f, err := os.OpenFile(filepath.Join(device, FolderName, headerFile), os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return Sighting{}
	}
	defer func() { _ = f.Close() }()
	var (
		h  header
		st syscall.Statfs_t
	)
	if _, err := io.ReadFull(f, h[:]); err != nil || h.check(key) != nil || syscall.Statfs(device, &st) != nil {
		return Sighting{}
	}
	// An old kernel tells less, and then only a poll that finds it gone does.
	var x unix.Statx_t
	_ = unix.Statx(unix.AT_FDCWD, device, 0, unix.STATX_CTIME|unix.STATX_MTIME|unix.STATX_MNT_ID_UNIQUE, &x)
	return Sighting{max(1, int64(st.Blocks)*int64(st.Bsize)), x.Mnt_id, x.Ctime, x.Mtime}
}

// SharesDisk implements Devices.
func (Folders) SharesDisk(device, folder string) bool {
	return media.SameDisk(filepath.Join(device, FolderName), folder)
}

func checkPlace(device string) error {
	if media.Mounted().Holding(device).IsVolume() {
		return errors.New("a VA cannot lie inside a CaravanFS mount; choose a folder on a key or a disk")
	}
	return nil
}

type folder struct {
	seglog.Disk
	path string
	// header is held open for its lock.
	header *os.File
	opened fs.FileInfo
}

func take(path string, flags int) (Medium, error) {
	header, err := os.OpenFile(filepath.Join(path, headerFile), os.O_RDWR|flags, 0o600)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
		return nil, ErrAbsent
	} else if err != nil {
		return nil, err
	}
	f := &folder{path: path, header: header}
	if err = lock(header); err == nil {
		f.opened, err = header.Stat()
	}
	if err == nil {
		f.Disk, err = seglog.Dir(path)
	}
	if err != nil {
		f.Release()
		return nil, err
	}
	return f, nil
}

// lock gives a host that has lost the VA the time to notice.
func lock(f *os.File) error {
	const patience, pause = 3 * time.Second, 50 * time.Millisecond
	for start := time.Now(); ; time.Sleep(pause) {
		switch err := syscall.Flock(int(f.Fd()), syscall.LOCK_EX|syscall.LOCK_NB); {
		case err == nil:
			return nil
		case !errors.Is(err, syscall.EWOULDBLOCK) && !errors.Is(err, syscall.EINTR):
			return fmt.Errorf("cannot lock the VA: %w", err)
		case time.Since(start) > patience:
			return errors.New("another mount is using the VA; run cfs va disconnect there")
		}
	}
}

// present fails if the path leads elsewhere now: to an empty mount point, or to another key.
func (f *folder) present() error {
	if now, err := os.Stat(filepath.Join(f.path, headerFile)); err != nil || !os.SameFile(now, f.opened) {
		return ErrAbsent
	}
	return nil
}

func (f *folder) Free() (int64, error) {
	var st syscall.Statfs_t
	if syscall.Statfs(f.path, &st) != nil || f.present() != nil {
		return 0, ErrAbsent
	}
	if st.Blocks == 0 {
		return 1 << 60, nil // some network file systems do not say
	}
	return int64(st.Bavail) * int64(st.Bsize), nil
}

func (f *folder) Create(name string) (seglog.File, error) {
	if err := f.present(); err != nil {
		return nil, err
	}
	return f.Disk.Create(name)
}

func (f *folder) Open(name string) (seglog.File, error) {
	if err := f.present(); err != nil {
		return nil, err
	}
	return f.Disk.Open(name)
}

func (f *folder) Remove(name string) error {
	if err := f.present(); err != nil {
		return err
	}
	return f.Disk.Remove(name)
}

func (f *folder) Release() { _ = f.header.Close() }
