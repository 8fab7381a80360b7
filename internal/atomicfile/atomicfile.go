// Package atomicfile replaces a file so that readers, and a crash, leave either
// the whole old one or the whole new one.
package atomicfile

import (
	"bufio"
	"crypto/rand"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

const draftMark = ".draft-"

// Write replaces path with what fill writes. The umask applies to perm.
func Write(path string, perm fs.FileMode, fill func(io.Writer) error) error {
	draft, err := createDraft(path, perm)
	if err != nil {
		return err
	}
	w := bufio.NewWriterSize(draft, 256<<10)
	if err = fill(w); err == nil {
		err = w.Flush()
	}
	if err == nil {
		err = draft.Sync()
	}
	if closeErr := draft.Close(); err == nil {
		err = closeErr
	}
	if err == nil {
		err = os.Rename(draft.Name(), path)
	}
	if err != nil {
		_ = os.Remove(draft.Name())
		return err
	}
	// Windows and some FUSE file systems cannot sync a folder.
	if folder, err := os.Open(filepath.Dir(path)); err == nil {
		_ = folder.Sync()
		_ = folder.Close()
	}
	return nil
}

// Probe reports whether Write could start, for callers with long work to do first.
func Probe(path string) error {
	draft, err := createDraft(path, 0o600)
	if err != nil {
		return err
	}
	return errors.Join(draft.Close(), os.Remove(draft.Name()))
}

// IsDraft reports whether name is that of an unfinished replacement of target.
func IsDraft(name, target string) bool {
	rest, ok := strings.CutPrefix(name, target)
	return ok && strings.HasPrefix(rest, draftMark)
}

func createDraft(path string, perm fs.FileMode) (*os.File, error) {
	return os.OpenFile(path+draftMark+rand.Text()[:8], os.O_WRONLY|os.O_CREATE|os.O_EXCL, perm)
}
