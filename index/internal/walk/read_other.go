//go:build !linux

package walk

import (
	"io"
	"os"
	"syscall"
)

// Open opens a listed file. It does not wait if a FIFO has taken its place.
func Open(path string) (io.ReadCloser, error) {
	return os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
}

func (l *listing) read(path string) error {
	entries, err := os.ReadDir(path)
	for _, entry := range entries {
		if !entry.Type().IsRegular() {
			l.addOther(entry.Name(), entry.Type())
		} else if info, err := entry.Info(); err == nil {
			l.files = append(l.files, File{entry.Name(), info.Size(), info.ModTime().UnixNano()})
		} else {
			l.skipped.Unreadable++
		}
	}
	return err
}
