package soak

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	folders        = 3
	filesPerFolder = 10
	page           = 4 * kib
)

// An author changes the files in its host's own folder, and remembers what it was promised.
type author struct {
	*host
	random *rand.Rand
	// possible has what each file may hold, with nil for its absence. That is
	// one thing, except after a step that failed and so may or may not have happened.
	possible map[string][][]byte
	names    []string
}

func newAuthor(h *host) *author {
	a := &author{host: h, random: newRandom(h.Name + " writes"), possible: map[string][][]byte{}}
	for folder := range folders {
		dir := filepath.Join(h.Name, fmt.Sprint("folder", folder))
		cfstest.Check(h.w.t, os.MkdirAll(h.Path(dir), 0o755))
		for file := range filesPerFolder {
			name := filepath.Join(dir, fmt.Sprint("file", file))
			a.names = append(a.names, name)
			a.possible[name], a.possible[name+".tmp"] = [][]byte{nil}, [][]byte{nil}
		}
	}
	return a
}

func (a *author) step() error {
	a.w.tally.add("steps by authors", 1)
	name, other, kind := pick(a.random, a.names), pick(a.random, a.names), a.random.IntN(12)
	data, place := noise(a.random, someSize(a.random)), a.random.Float64()
	// Reading first shows a loss that the next save would cover up.
	old, err := a.look(a.Dir, name)
	switch {
	case err != nil:
		return err
	case kind < 3 || old == nil:
		return a.write(name, data, kind == 0)
	case kind < 6:
		if err := a.write(name+".tmp", data, kind == 3); err != nil {
			return err
		}
		return a.rename(name+".tmp", name, data)
	case kind < 8:
		return a.patch(name, old, int(place*float64(len(old)+page))/page*page, data[:min(len(data), page)])
	case kind == 8:
		size := 1 + int(place*1.2*float64(len(old)))
		return a.change(name, resized(old, size), func() error { return os.Truncate(a.Path(name), int64(size)) })
	case kind == 9 && other != name:
		return a.rename(name, other, old)
	case kind == 10:
		// The server may be collecting these very blocks.
		return a.write(other, old, false)
	}
	return a.change(name, nil, func() error { return os.Remove(a.Path(name)) })
}

// change does something that should leave data under a name.
func (a *author) change(name string, data []byte, do func() error) error {
	if data != nil {
		a.w.versions.add(data)
	}
	a.possible[name] = append(a.possible[name], data)
	err := do()
	if err == nil {
		a.possible[name] = [][]byte{data}
	}
	return err
}

func (a *author) write(name string, data []byte, sync bool) error {
	a.w.tally.add("bytes written", int64(len(data)))
	return a.change(name, data, func() error {
		// A child forked now would close its copy of the descriptor, which saves half a file.
		syscall.ForkLock.RLock()
		defer syscall.ForkLock.RUnlock()
		f, err := os.Create(a.Path(name))
		if err != nil {
			return err
		}
		if _, err = f.Write(data); err == nil && sync {
			err = f.Sync()
		}
		return errors.Join(err, f.Close())
	})
}

func (a *author) rename(from, to string, data []byte) error {
	return a.change(from, nil, func() error {
		return a.change(to, data, func() error { return os.Rename(a.Path(from), a.Path(to)) })
	})
}

func (a *author) patch(name string, old []byte, offset int, part []byte) error {
	data := resized(old, max(len(old), offset+len(part)))
	copy(data[offset:], part)
	return a.change(name, data, func() error {
		f, err := os.OpenFile(a.Path(name), os.O_WRONLY, 0)
		if err != nil {
			return err
		}
		_, err = f.WriteAt(part, int64(offset))
		return errors.Join(err, f.Close())
	})
}

func resized(old []byte, size int) []byte {
	data := make([]byte, size)
	copy(data, old)
	return data
}

// look reads a file in the mount at top, and fails unless it is as promised. It learns how a doubtful step ended.
func (a *author) look(top, name string) ([]byte, error) {
	got, err := os.ReadFile(filepath.Join(top, name))
	if errors.Is(err, fs.ErrNotExist) {
		got = nil
	} else if err != nil {
		return nil, err
	}
	var wanted []string
	for _, want := range a.possible[name] {
		if (want == nil) == (got == nil) && bytes.Equal(want, got) {
			a.possible[name] = [][]byte{want}
			return want, nil
		}
		wanted = append(wanted, a.w.versions.describe(want))
	}
	return nil, fmt.Errorf("%s in %s is %s, want one of %q", name, top, a.w.versions.describe(got), wanted)
}

// audit wants the author's folder in the mount at top to have its files, and no others.
func (a *author) audit(top string) error {
	found, err := filepath.Glob(filepath.Join(top, a.Name, "*", "*"))
	for name := range a.possible {
		_, wrong := a.look(top, name)
		err = errors.Join(err, wrong)
		found = slices.DeleteFunc(found, func(path string) bool { return path == filepath.Join(top, name) })
	}
	if len(found) > 0 {
		err = errors.Join(err, fmt.Errorf("no one made %q", found))
	}
	return err
}
