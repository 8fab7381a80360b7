package e2e

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	kib = 1 << 10
	mib = 1 << 20
)

var check = cfstest.Check

// files maps paths to their content.
type files map[string]string

// noise is content that does not compress, and that differs for each seed.
func noise(seed string, size int) string {
	var key [32]byte
	for i := range len(seed) {
		key[i%len(key)] ^= seed[i]
	}
	data := make([]byte, size)
	_, _ = rand.NewChaCha8(key).Read(data)
	return string(data)
}

// noiseFiles returns count files of one size in dir.
func noiseFiles(dir string, count, size int) files {
	made := files{}
	for i := range count {
		name := fmt.Sprintf("%s/%03d", dir, i)
		made[name] = noise(name, size)
	}
	return made
}

func (f files) with(others ...files) files {
	all := maps.Clone(f)
	for _, other := range others {
		maps.Copy(all, other)
	}
	return all
}

func (f files) size() (total int64) {
	for _, data := range f {
		total += int64(len(data))
	}
	return total
}

func (f files) paths() []string { return slices.Sorted(maps.Keys(f)) }

func (f files) writeTo(t *testing.T, dir string) {
	t.Helper()
	for _, name := range f.paths() {
		check(t, os.MkdirAll(filepath.Dir(filepath.Join(dir, name)), 0o755))
		write(t, filepath.Join(dir, name), f[name])
	}
}

// wantIn checks that dir has these files, whatever else it has.
func (f files) wantIn(t *testing.T, dir string) {
	t.Helper()
	for _, name := range f.paths() {
		wantContent(t, filepath.Join(dir, name), f[name])
	}
}

func write(t *testing.T, path, data string) {
	t.Helper()
	check(t, os.WriteFile(path, []byte(data), 0o644))
}

func read(t *testing.T, path string) string {
	t.Helper()
	data, err := os.ReadFile(path)
	check(t, err)
	return string(data)
}

// open returns a file that is closed at the latest when the test ends.
func open(t *testing.T, path string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, flags, 0o644)
	check(t, err)
	t.Cleanup(func() { _ = f.Close() })
	return f
}

func writeAt(t *testing.T, f *os.File, offset int64, data string) {
	t.Helper()
	_, err := f.WriteAt([]byte(data), offset)
	check(t, err)
}

func readAll(t *testing.T, f *os.File) string {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	check(t, err)
	return string(data)
}

func stat(t *testing.T, path string) (st syscall.Stat_t) {
	t.Helper()
	if err := syscall.Lstat(path, &st); err != nil {
		t.Fatalf("lstat %s: %v", path, err)
	}
	return st
}

func names(t *testing.T, dir string) (list []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	for _, entry := range entries {
		list = append(list, entry.Name())
	}
	return list
}

// diskUsage is the room that a folder takes, which may be changing.
func diskUsage(dir string) (total int64) {
	_ = filepath.WalkDir(dir, func(path string, _ fs.DirEntry, _ error) error {
		var st syscall.Stat_t
		if syscall.Lstat(path, &st) == nil {
			total += st.Blocks * 512
		}
		return nil
	})
	return total
}

// flipBit damages every copy of marker in each file under dir, and fails if there is none.
func flipBit(t *testing.T, dir, marker string) {
	t.Helper()
	flipped := false
	check(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		// A slow write is stored twice: as it was written, and as chunks.
		for at := strings.Index(read(t, path), marker); at >= 0; at = strings.Index(read(t, path), marker) {
			writeAt(t, open(t, path, os.O_WRONLY), int64(at), string([]byte{marker[0] ^ 1}))
			flipped = true
		}
		return nil
	}))
	if !flipped {
		t.Fatalf("%s does not hold the bytes to damage", dir)
	}
}

func wantEqual[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s is %v, want %v", what, got, want)
	}
}

func wantBelow(t *testing.T, what string, got, limit int64) {
	t.Helper()
	if got >= limit {
		t.Fatalf("%s is %d, want under %d", what, got, limit)
	}
}

func wantBytes(t *testing.T, what, got, want string) {
	t.Helper()
	if got != want {
		t.Fatalf("%s holds %d bytes, %.40q; want %d bytes, %.40q", what, len(got), got, len(want), want)
	}
}

func wantContent(t *testing.T, path, want string) {
	t.Helper()
	wantBytes(t, path, read(t, path), want)
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	if got := names(t, dir); !slices.Equal(got, want) {
		t.Fatalf("%s lists %q, want %q", dir, got, want)
	}
}

func wantErrno(t *testing.T, err error, want syscall.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

func wantUnreadable(t *testing.T, path string, want syscall.Errno) {
	t.Helper()
	_, err := os.ReadFile(path)
	wantErrno(t, err, want)
}

var conflictTime = regexp.MustCompile(`-\d{8}T\d{6}`)

// wantFiles checks all the files of each host, with the times left out of conflict copies' names.
func wantFiles(t *testing.T, want files, hosts ...*cfstest.Mount) {
	t.Helper()
	for _, m := range hosts {
		got := files{}
		check(t, filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				got[conflictTime.ReplaceAllString(path[len(m.Dir)+1:], "")] = read(t, path)
			}
			return err
		}))
		if !maps.Equal(got, want) {
			t.Fatalf("%s has %q, want %q", m.Name, got, want)
		}
	}
}
