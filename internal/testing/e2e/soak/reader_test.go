package soak

import (
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A reader reads what other hosts write, and adds to the notes that all share.
type reader struct {
	*host
	random *rand.Rand
	steps  int
}

func (r *reader) step() error {
	r.w.tally.add("steps by readers", 1)
	r.steps++
	switch kind := r.random.IntN(10); kind {
	case 0:
		return r.w.notes.add(r.Dir, r.random.IntN(noteFiles), fmt.Sprintln(r.Name, r.steps))
	case 1, 2:
		return r.read(fmt.Sprint("library/book", r.random.IntN(libraryFiles)))
	default:
		other := pick(r.random, r.w.hosts)
		name := pick(r.random, other.author.names)
		if other == r.host {
			// A host sees its own saves while they are half done.
			_, err := os.ReadDir(r.Path(filepath.Dir(name)))
			return err
		} else if err := r.read(name); !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		return nil
	}
}

func (r *reader) read(name string) error {
	data, err := os.ReadFile(r.Path(name))
	if _, known := r.w.versions.born.Load(fingerprintOf(data)); err == nil && !known {
		return fmt.Errorf("%s is %s", name, r.w.versions.describe(data))
	}
	return err
}

// versions knows every content that any file was ever given.
type versions struct{ born sync.Map }

type fingerprint struct {
	size int
	sum  uint32
}

func fingerprintOf(data []byte) fingerprint { return fingerprint{len(data), crc32.ChecksumIEEE(data)} }

func (v *versions) add(data []byte) {
	v.born.Store(fingerprintOf(data), time.Now().Format("15:04:05.000"))
}

func (v *versions) describe(data []byte) string {
	if data == nil {
		return "absent"
	} else if born, known := v.born.Load(fingerprintOf(data)); known {
		return fmt.Sprintf("the %d bytes saved at %s", len(data), born)
	}
	return fmt.Sprintf("%d bytes that no one saved", len(data))
}

const noteFiles = 4

// notes are files to which all hosts append. However they conflict, each line must stay in some copy.
type notes struct {
	*world
	mu     sync.Mutex
	closed []string
}

func notePath(top string, n int) string { return filepath.Join(top, "notes", fmt.Sprint("note", n)) }

func (n *notes) add(top string, note int, line string) error {
	f, err := os.OpenFile(notePath(top, note), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return err
	}
	_, err = f.WriteString(line)
	if err = errors.Join(err, f.Close()); err == nil {
		n.mu.Lock()
		defer n.mu.Unlock()
		n.closed = append(n.closed, line)
	}
	return err
}

func (n *notes) audit(top string) error {
	paths, err := filepath.Glob(filepath.Join(top, "notes", "*"))
	found := map[string]bool{}
	for _, path := range paths {
		text, failed := os.ReadFile(path)
		err = errors.Join(err, failed)
		for line := range strings.Lines(string(text)) {
			found[line] = true
		}
	}
	for _, line := range n.closed {
		if !found[line] {
			err = errors.Join(err, fmt.Errorf("no note in %s has the line %q", top, line))
		}
	}
	return err
}

// startOver deletes the conflict copies and empties the notes, so that the volume does not grow.
func (n *notes) startOver(top string) {
	cfstest.Check(n.t, os.MkdirAll(filepath.Join(top, "notes"), 0o755))
	copies, err := filepath.Glob(filepath.Join(top, "notes", "*.conflict-*"))
	cfstest.Check(n.t, err)
	for _, path := range copies {
		cfstest.Check(n.t, os.Remove(path))
	}
	for note := range noteFiles {
		cfstest.Check(n.t, os.WriteFile(notePath(top, note), nil, 0o644))
	}
	n.tally.add(conflictCopies, int64(len(copies)))
	n.tally.add("lines added to shared notes", int64(len(n.closed)))
	n.closed = nil
}
