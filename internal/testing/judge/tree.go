package judge

import (
	"fmt"
	"maps"
	"path"
	"slices"
	"strings"
)

// A Kind is a file's type.
type Kind uint8

// The kinds of file.
const (
	Regular Kind = iota
	Folder
	Symlink
)

// A File is what programs can see of one inode.
type File struct {
	Kind Kind
	// Data is a regular file's bytes, or a link's target.
	Data string
	Mode uint32
	// Mtime is in nanoseconds. Zero stands for a time that a clock chose, and matches any.
	Mtime  int64
	Xattrs map[string]string
}

// A Tree has a file for each path, but for the top. Hard links share theirs.
type Tree map[string]*File

// Paths returns them in order, so that a folder comes before what is in it.
func (t Tree) Paths() []string { return slices.Sorted(maps.Keys(t)) }

func (t Tree) clone() Tree {
	copies, clone := make(map[*File]*File, len(t)), make(Tree, len(t))
	for at, f := range t {
		if copies[f] == nil {
			// Xattrs is replaced whole, never changed.
			copies[f] = new(*f)
		}
		clone[at] = copies[f]
	}
	return clone
}

// names returns all the paths of a file, in order.
func (t Tree) names(f *File) (names []string) {
	for at, other := range t {
		if other == f {
			names = append(names, at)
		}
	}
	slices.Sort(names)
	return names
}

func (t Tree) isFolder(at string) bool { return at == "." || t[at] != nil && t[at].Kind == Folder }

func (t Tree) isEmpty(folder string) bool {
	for at := range t {
		if below(at, folder) {
			return false
		}
	}
	return true
}

// below reports whether a path lies inside a folder.
func below(at, folder string) bool {
	return len(at) > len(folder) && at[len(folder)] == '/' && strings.HasPrefix(at, folder)
}

// describe says what a path holds, in a form that is the same for equal files.
func (t Tree) describe(at string) string {
	f := t[at]
	if f == nil {
		return "nothing"
	}
	text := fmt.Sprintf("%s %.60q %o", [...]string{"file", "folder", "link"}[f.Kind], f.Data, f.Mode)
	if names := t.names(f); len(names) > 1 {
		text += fmt.Sprint(" named ", names)
	}
	if len(f.Xattrs) > 0 {
		text += fmt.Sprint(" ", f.Xattrs)
	}
	return text
}

// differsAt says how a path of t differs from what was expected, if it does.
func (t Tree) differsAt(at string, expected Tree) error {
	got, want := t[at], expected[at]
	switch {
	case got == nil && want == nil:
		return nil
	case got == nil || want == nil:
	case got.Kind != want.Kind || got.Data != want.Data || got.Mode != want.Mode || !maps.Equal(got.Xattrs, want.Xattrs):
	case got.Kind != Folder && !t.linksAlike(got, expected, want):
	case got.Kind == Regular && want.Mtime != 0 && got.Mtime != want.Mtime:
		return fmt.Errorf("%s has the time %d, and should have %d", at, got.Mtime, want.Mtime)
	default:
		return nil
	}
	return fmt.Errorf("%s is %s, and should be %s", at, t.describe(at), expected.describe(at))
}

// linksAlike reports whether a file of t has the same names as one of another tree.
func (t Tree) linksAlike(f *File, other Tree, same *File) bool {
	names := 0
	for at, g := range t {
		if g == f {
			names++
		}
		if g == f && other[at] != same {
			return false
		}
	}
	for _, g := range other {
		if g == same {
			names--
		}
	}
	return names == 0
}

// Differs says how t differs from what was expected, if it does.
func (t Tree) Differs(expected Tree) error {
	return t.differsExcept(expected, func(string) bool { return false })
}

func (t Tree) differsExcept(expected Tree, skip func(at string) bool) (first error) {
	firstAt := ""
	for i, tree := range []Tree{expected, t} {
		for at := range tree {
			if first != nil && at >= firstAt || i > 0 && expected[at] != nil {
				continue
			}
			if err := t.differsAt(at, expected); err != nil && !skip(at) {
				first, firstAt = err, at
			}
		}
	}
	return first
}

func (t Tree) String() string {
	var lines []string
	for _, at := range t.Paths() {
		lines = append(lines, "  "+at+": "+t.describe(at))
	}
	return strings.Join(lines, "\n")
}

const conflictMark = ".conflict-"

// isCopy reports whether the last name of a path is a conflict name.
func isCopy(at string) bool { return strings.Contains(path.Base(at), conflictMark) }

// plain returns a path without the marks that conflicts add to its names.
func plain(at string) string {
	for {
		before, after, found := strings.Cut(at, conflictMark)
		if !found {
			return at
		}
		if end := strings.IndexAny(after, "./~"); end >= 0 {
			before += after[end:]
		}
		at = before
	}
}
