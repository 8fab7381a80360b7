// Package carry keeps a device filled with plain copies of a mount's files, and
// brings edits made on the device back. It reads the mount as an ordinary folder.
//
// The device may hold the only copy of someone's work, and may be pulled out at
// any moment. So a file is replaced or removed only if, read just before, its
// content is one that the device's record says was carried there; and content
// is in the record before it has its name.
package carry

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// A Job is a folder of a mount, and the device that carries it.
type Job struct {
	Mount *client.Control
	// Folder is a path in the volume, and Device the folder that holds its copy.
	Folder, Device string
	// New says that an empty Device is meant, although it looks unplugged.
	New bool
	// All lets Back also take the folders that it would list as new.
	All bool
	// Memory has the devices that this host has filled.
	Memory media.Memory
	// Progress is called often, by one goroutine at a time. It may be nil.
	Progress func(Progress)

	// only is the ID of the one device that may be used, unless it is zero.
	only [16]byte
	// beforeChange lets tests fail each change to the device.
	beforeChange func() error
}

// Progress says how far a job is. Files and Bytes are zero until they are known.
type Progress struct {
	Doing            string
	FilesDone, Files int
	BytesDone, Bytes int64
}

// A Report says what Fill did. Its paths are relative to the carried folder.
type Report struct {
	// Files and Bytes count what is current on the device.
	Files        int   `json:"files"`
	Bytes        int64 `json:"bytes"`
	Written      int   `json:"written"`
	WrittenBytes int64 `json:"written_bytes"`
	Removed      int   `json:"removed"`
	// Renamed counts the current files that have another name, or are in parts.
	Renamed int `json:"renamed"`
	// Skipped counts symbolic links and special files.
	Skipped int `json:"skipped"`
	// NoRoom lists the files that are missing or stale for lack of space.
	NoRoom []string  `json:"no_room"`
	Kept   []Kept    `json:"kept"`
	Failed []Failure `json:"failed"`
}

// Lacking returns the volume's files and folders that the device does not have in their present version, and
// why not. It leaves out those that were edited on the device, which are for Back.
func (r Report) Lacking() []Failure {
	lacking := slices.Clone(r.Failed)
	for _, at := range r.NoRoom {
		lacking = append(lacking, Failure{at, "no room on the device"})
	}
	for _, k := range r.Kept {
		if k.Why == Foreign {
			lacking = append(lacking, Failure{k.Path, "something else has its name on the device"})
		}
	}
	return lacking
}

// Kept is a file on the device that Fill has left alone.
type Kept struct {
	// Path is its name on the device.
	Path string `json:"path"`
	Why  Reason `json:"why"`
}

// A Reason says why a file on the device is not carry's to change.
type Reason string

const (
	// Edited files have changed since they were carried.
	Edited Reason = "edited"
	// Added files have appeared since the device was first filled.
	Added Reason = "added"
	// Foreign things were not written by carry, and stand where the volume has something else.
	Foreign Reason = "foreign"
)

// A Failure is a file or folder that could not be copied.
type Failure struct {
	Path    string `json:"path"`
	Problem string `json:"problem"`
}

func failure(at string, err error) Failure { return Failure{at, cause(err).Error()} }

// cause strips the system call and its path from an error.
func cause(err error) error {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno
	}
	return err
}

// A visit is one use of a device, for which it is locked and held open.
type visit struct {
	Job
	source  *source
	device  *device
	journal *journal
	stock   *stock
}

// begin opens both sides and takes stock. With adopt, a device with no record gets one.
func (j Job) begin(ctx context.Context, adopt bool) (_ *visit, err error) {
	v := &visit{Job: j}
	defer func() {
		if err != nil {
			v.end()
		}
	}()
	if v.Progress == nil {
		v.Progress = func(Progress) {}
	}
	if v.source, err = openSource(j.Mount, j.Folder); err != nil {
		return nil, err
	}
	identity, err := control.Identity(ctx, j.Mount)
	if err != nil {
		return nil, err
	}
	if v.device, err = j.openDevice(adopt && j.only == [16]byte{}); err != nil {
		return nil, err
	}
	if err := v.openJournal(ctx, record.Header{Volume: identity, Folder: j.Folder}, adopt); err != nil {
		return nil, v.explain(err)
	}
	return v, nil
}

func (v *visit) openJournal(ctx context.Context, want record.Header, adopt bool) (err error) {
	v.journal, err = loadJournal(v.device)
	first := errors.Is(err, os.ErrNotExist)
	switch {
	case v.only != [16]byte{} && (first || err == nil && v.journal.ID != v.only):
		return fmt.Errorf("%w: another has taken its place", ErrAbsent)
	case first && !adopt:
		return errors.New("nothing was carried onto it, so it has no edits; name the folder that cfs carry filled")
	case first:
		if v.journal, err = newJournal(v.device, want); err != nil {
			return err
		}
	case err != nil:
		return err
	case v.journal.Volume != want.Volume:
		return errors.New("it carries another volume; name another folder on the device")
	case v.journal.Folder != want.Folder:
		return fmt.Errorf("it carries %s; name that, or another folder on the device", filepath.Join(v.Mount.MountPoint(), v.journal.Folder))
	}
	scan, err := scanDevice(ctx, v.device, v.Progress)
	if err == nil && first {
		err = v.journal.start(scan)
	}
	if err != nil {
		return err
	}
	v.Memory.Remember(v.device.path)
	v.stock, err = takeStock(ctx, scan, v.journal)
	return err
}

func (v *visit) end() {
	if v.device != nil {
		v.device.close()
	}
	if v.source != nil {
		_ = v.source.root.Close()
	}
}

// explain names the device in an error that has ended the visit.
func (v *visit) explain(err error) error {
	switch {
	case err == nil || errors.Is(err, context.Canceled) || errors.Is(err, client.ErrDead):
		return err
	case !errors.Is(err, ErrAbsent) && (!v.device.present() || isUnplugged(err)):
		return fmt.Errorf("%s: %w (%w); plug it in and run this again", v.Device, ErrAbsent, cause(err))
	case errors.Is(err, record.ErrDamaged):
		return fmt.Errorf("%s: %w; copy any edits by hand, and carry to a new folder", v.Device, err)
	case errors.Is(err, record.ErrNewer):
		return fmt.Errorf("%s: %w; upgrade cfs", v.Device, err)
	}
	return fmt.Errorf("%s: %w", v.Device, cause(err))
}

// A sourceError is the mount's, and so says nothing of the device.
type sourceError struct{ error }

func (e sourceError) Unwrap() error { return e.error }

func isUnplugged(err error) bool {
	return isErrno(err, syscall.ENOTCONN, syscall.ECONNABORTED, syscall.ENODEV, syscall.ENXIO)
}

// isFatal tells the errors that end a visit from those about one file.
func (v *visit) isFatal(ctx context.Context, err error) bool {
	if _, ours := errors.AsType[sourceError](err); ours {
		return ctx.Err() != nil
	}
	return ctx.Err() != nil || isUnplugged(err) || isErrno(err, syscall.EIO, syscall.EROFS) || !v.device.present()
}

func isErrno(err error, errnos ...syscall.Errno) bool {
	for _, errno := range errnos {
		if errors.Is(err, errno) {
			return true
		}
	}
	return false
}
