package rig

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// An Aspect is something that CompareTrees can be told to ignore.
type Aspect int

// The aspects that can be ignored.
const (
	Modes Aspect = iota
	FileTimes
	FolderTimes
)

const mostDifferences = 20

// CompareTrees returns an error that lists how what is in got differs from what
// is in want: in names, types, content, link targets, modes and modification
// times. The attributes of the two folders themselves do not count.
func CompareTrees(want, got string, ignore ...Aspect) error {
	c := comparison{want: want, got: got, ignore: ignore, wantBuffer: make([]byte, 256<<10), gotBuffer: make([]byte, 256<<10)}
	c.note(".", c.folder("."))
	if len(c.differences) == 0 {
		return nil
	}
	return fmt.Errorf("%s differs from %s: %w", got, want, errors.Join(c.differences...))
}

type comparison struct {
	want, got             string
	ignore                []Aspect
	wantBuffer, gotBuffer []byte
	differences           []error
}

func (c *comparison) note(name string, err error) {
	if err != nil && len(c.differences) < mostDifferences {
		c.differences = append(c.differences, fmt.Errorf("%q: %w", name, err))
	}
}

// both applies get to name in each of the trees.
func both[T any](c *comparison, name string, get func(string) (T, error)) (want, got T, err error) {
	want, wantErr := get(filepath.Join(c.want, name))
	got, gotErr := get(filepath.Join(c.got, name))
	return want, got, errors.Join(wantErr, gotErr)
}

func (c *comparison) folder(name string) error {
	want, got, err := both(c, name, os.ReadDir)
	if err != nil {
		return err
	}
	for len(want)+len(got) > 0 && len(c.differences) < mostDifferences {
		switch {
		case len(got) == 0 || len(want) > 0 && want[0].Name() < got[0].Name():
			c.note(filepath.Join(name, want[0].Name()), errors.New("missing"))
			want = want[1:]
		case len(want) == 0 || want[0].Name() > got[0].Name():
			c.note(filepath.Join(name, got[0].Name()), errors.New("unexpected"))
			got = got[1:]
		default:
			child := filepath.Join(name, want[0].Name())
			c.note(child, c.node(child))
			want, got = want[1:], got[1:]
		}
	}
	return nil
}

func (c *comparison) node(name string) error {
	want, got, err := both(c, name, os.Lstat)
	if err != nil {
		return err
	}
	kind := want.Mode().Type()
	if kind != got.Mode().Type() {
		return fmt.Errorf("type is %v, want %v", got.Mode().Type(), kind)
	}
	if want.Mode() != got.Mode() && !slices.Contains(c.ignore, Modes) {
		c.note(name, fmt.Errorf("mode is %v, want %v", got.Mode(), want.Mode()))
	}
	times := FileTimes
	if kind == fs.ModeDir {
		times = FolderTimes
	}
	if !want.ModTime().Equal(got.ModTime()) && !slices.Contains(c.ignore, times) {
		c.note(name, fmt.Errorf("time is %v, want %v", got.ModTime(), want.ModTime()))
	}
	switch {
	case kind == fs.ModeDir:
		return c.folder(name)
	case kind == fs.ModeSymlink:
		return c.target(name)
	case !kind.IsRegular():
		return nil
	case want.Size() != got.Size():
		return fmt.Errorf("size is %d, want %d", got.Size(), want.Size())
	}
	return c.content(name)
}

func (c *comparison) target(name string) error {
	want, got, err := both(c, name, os.Readlink)
	if err == nil && want != got {
		return fmt.Errorf("target is %q, want %q", got, want)
	}
	return err
}

func (c *comparison) content(name string) error {
	want, got, err := both(c, name, os.Open)
	defer func() { _, _ = want.Close(), got.Close() }()
	if err != nil {
		return err
	}
	for offset := 0; ; offset += len(c.wantBuffer) {
		wanted, wantErr := readSome(want, c.wantBuffer)
		found, gotErr := readSome(got, c.gotBuffer)
		if err := errors.Join(wantErr, gotErr); err != nil {
			return err
		}
		if !bytes.Equal(wanted, found) {
			same := 0
			for same < min(len(wanted), len(found)) && wanted[same] == found[same] {
				same++
			}
			return fmt.Errorf("content differs at byte %d", offset+same)
		}
		if len(wanted) < len(c.wantBuffer) {
			return nil
		}
	}
}

func readSome(r io.Reader, buffer []byte) ([]byte, error) {
	n, err := io.ReadFull(r, buffer)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = nil
	}
	return buffer[:n], err
}
