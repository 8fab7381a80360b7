package logdisk

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// A file of the logical disk is a segment, by its number, or with this bit a Base.
const baseFile = 1 << 63

// The kinds of file in the log's folder.
const (
	segmentKind = ".seg"
	// heldKind is a segment that the log is done with, or has yet to get back.
	heldKind = ".held"
	baseKind = ".base"
	// strayKind has bytes that a lost site had sent beyond its last seal.
	strayKind = ".stray"
)

func fileName(file uint64, kind string) string { return fmt.Sprintf("%016x%s", file, kind) }

func parseName(name string) (file uint64, kind string, ok bool) {
	number, kind, _ := strings.Cut(name, ".")
	file, err := strconv.ParseUint(number, 16, 64)
	return file, "." + kind, err == nil && fileName(file, "."+kind) == name
}

// A guard is the log's view of its folder. It keeps what the checksums still depend on.
type guard struct {
	disk.Renamer
	// opening has the protected lengths of segments while the log is being opened.
	opening atomic.Pointer[map[uint64]fileState]
	// untidy says that the folder may have files that nothing needs.
	untidy atomic.Bool
}

// A cutError says that opening the log would have dropped bytes of a segment that are protected.
type cutError struct{ file uint64 }

func (e cutError) Error() string { return seglog.SegmentName(e.file) + " is damaged at its end" }

func (g *guard) Remove(name string) error {
	file, kind, ok := parseName(name)
	if files := g.opening.Load(); files != nil && ok && (*files)[file].live() {
		return cutError{file}
	} else if files != nil || !ok || kind != segmentKind {
		return g.Renamer.Remove(name)
	}
	defer g.untidy.Store(true)
	return g.Rename(name, fileName(file, heldKind))
}

func (g *guard) Open(name string) (seglog.File, error) {
	opened, err := g.Renamer.Open(name)
	file, _, ok := parseName(name)
	if files := g.opening.Load(); err == nil && files != nil && ok && (*files)[file].live() {
		return guardedFile{opened, file, (*files)[file].length}, nil
	}
	return opened, err
}

type guardedFile struct {
	seglog.File
	file      uint64
	protected int64
}

func (f guardedFile) Truncate(size int64) error {
	if size < f.protected {
		return cutError{f.file}
	}
	return f.File.Truncate(size)
}

func (f guardedFile) StartFlush() {
	if flusher, ok := f.File.(disk.Flusher); ok {
		flusher.StartFlush()
	}
}

// names returns where bytes of a file may be, in the order in which renames move them.
func (d *Disk) names(file uint64, offset int64) []string {
	if file >= baseFile {
		return []string{fileName(file, baseKind)}
	} else if beyond(d.frontier.Load(), file, offset) {
		return []string{fileName(file, strayKind)}
	}
	return []string{fileName(file, segmentKind), fileName(file, heldKind)}
}

func (d *Disk) openAny(names []string) (file seglog.File, err error) {
	for _, name := range names {
		if file, err = d.folder.Open(name); !errors.Is(err, fs.ErrNotExist) {
			break
		}
	}
	return file, err
}

// A fileWriter writes to files of the log's folder. After a failure it does nothing.
type fileWriter struct {
	disk  *Disk
	files map[string]seglog.File
	err   error
}

// write uses the first of the names that exists, or else makes the last.
func (w *fileWriter) write(data []byte, offset int64, names ...string) {
	last := names[len(names)-1]
	if w.err == nil && w.files[last] == nil {
		file, err := w.disk.openAny(names)
		if errors.Is(err, fs.ErrNotExist) {
			file, err = w.disk.folder.Create(last)
		}
		if w.err = err; err == nil {
			w.files[last] = file
		}
	}
	if w.err == nil {
		_, w.err = w.files[last].WriteAt(data, offset)
	}
}

// writing runs work, and makes its writes durable.
func (d *Disk) writing(work func(*fileWriter)) error {
	w := &fileWriter{disk: d, files: map[string]seglog.File{}}
	work(w)
	for _, file := range w.files {
		w.err = errors.Join(w.err, file.Sync(), file.Close())
	}
	return errors.Join(w.err, d.folder.Sync())
}

func (d *Disk) rename(file uint64, from, to string) error {
	if err := d.folder.Rename(fileName(file, from), fileName(file, to)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}
