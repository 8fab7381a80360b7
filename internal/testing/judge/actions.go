package judge

import (
	"fmt"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
)

// SaveByRename is how most editors save a file.
func SaveByRename(at, data string) []Call {
	return []Call{{Verb: Write, Path: at + ".tmp", Data: data}, {Verb: Rename, Path: at + ".tmp", To: at}}
}

// SaveWithBackup is how others do. Unless the backup is kept, it goes once the file is written.
func SaveWithBackup(at, data string, keep bool) []Call {
	calls := []Call{{Verb: Rename, Path: at, To: at + "~"}, {Verb: Write, Path: at, Data: data}}
	if keep {
		return calls
	}
	return append(calls, Call{Verb: Unlink, Path: at + "~"})
}

// RemoveAll is what rm -r does to a tree.
func RemoveAll(t Tree, top string) (calls []Call) {
	for _, at := range slices.Backward(t.Paths()) {
		if at != top && !below(at, top) {
			continue
		}
		verb := Unlink
		if t.isFolder(at) {
			verb = Rmdir
		}
		calls = append(calls, Call{Verb: verb, Path: at})
	}
	return calls
}

// An Actor makes up work among a few names, so that hosts collide.
type Actor struct {
	Random *rand.Rand
	lines  int
}

func pick[T any](r *rand.Rand, among []T) T { return among[r.IntN(len(among))] }

// line returns text that is written nowhere else, or now and then text that is.
func (a *Actor) line() string {
	if a.Random.IntN(12) == 0 {
		return "the same\n"
	}
	a.lines++
	return fmt.Sprintf("line %d\n", a.lines)
}

// existing returns a path of some kinds, or now and then any path at all.
func (a *Actor) existing(t Tree, kinds ...Kind) string {
	paths := slices.DeleteFunc(t.Paths(), func(at string) bool { return !slices.Contains(kinds, t[at].Kind) })
	if len(paths) == 0 || a.Random.IntN(30) == 0 {
		return a.anywhere(t, "f", "g", "d")
	}
	return pick(a.Random, paths)
}

// anywhere returns a path with one of some names, which may be free.
func (a *Actor) anywhere(t Tree, names ...string) string {
	folders := slices.DeleteFunc(t.Paths(), func(at string) bool { return !t.isFolder(at) || strings.Count(at, "/") > 1 })
	if a.Random.IntN(20) == 0 {
		names = []string{"f", "d"}
	}
	return path.Join(pick(a.Random, append(folders, ".", ".")), pick(a.Random, names))
}

// Calls returns those of one thing that a user might do to a tree. Some of them must fail.
func (a *Actor) Calls(t Tree) []Call {
	r := a.Random
	file, newFile, folder := a.existing(t, Regular), a.anywhere(t, "f", "g", "h.txt"), a.existing(t, Folder)
	leaf, data := a.existing(t, Regular, Symlink), a.line()
	switch choice := r.IntN(100); {
	case choice < 11:
		return []Call{{Verb: Write, Path: file, Data: data, Fsync: r.IntN(4) == 0}}
	case choice < 18:
		return []Call{{Verb: Append, Path: file, Data: data, Fsync: r.IntN(4) == 0}}
	case choice < 26:
		return []Call{{Verb: Write, Path: newFile, Data: data}}
	case choice < 30:
		return []Call{{Verb: pick(r, []Verb{Write, Append}), Path: pick(r, []string{file, newFile}), Data: data, Open: true}}
	case choice < 32 && t[file] != nil && t[file].Kind == Regular:
		return []Call{{Verb: Write, Path: newFile, Data: t[file].Data}}
	case choice < 38:
		return SaveByRename(file, data)
	case choice < 43:
		return SaveWithBackup(file, data, r.IntN(2) == 0)
	case choice < 45:
		return []Call{{Verb: Unlink, Path: file}, {Verb: Write, Path: file, Data: data}}
	case choice < 54:
		return []Call{{Verb: Unlink, Path: leaf}}
	case choice < 66:
		return []Call{{Verb: Rename, Path: leaf, To: pick(r, []string{newFile, newFile, newFile, a.existing(t, Regular)})}}
	case choice < 72:
		return []Call{{Verb: Link, Path: leaf, To: newFile}}
	case choice < 76:
		return []Call{{Verb: Exchange, Path: pick(r, []string{file, file, folder}), To: a.existing(t, Regular, Folder)}}
	case choice < 80:
		return []Call{{Verb: Mkdir, Path: a.anywhere(t, "d", "e")}}
	case choice < 85:
		return []Call{{Verb: Rename, Path: folder, To: a.anywhere(t, "d", "e", "x")}}
	case choice < 90:
		return RemoveAll(t, folder)
	case choice < 91:
		return []Call{{Verb: MakeLink, Path: newFile, Data: "nowhere/" + data}}
	}
	return a.attributeCalls(t, a.existing(t, Regular, Regular, Folder))
}

func (a *Actor) attributeCalls(t Tree, at string) []Call {
	r, f := a.Random, t[at]
	switch choice := r.IntN(9); {
	case f == nil || f.Kind == Symlink:
		return nil
	case choice < 5:
		return []Call{{Verb: Chmod, Path: at, Mode: f.Mode ^ pick(r, []uint32{0o044, 0o020, 0o011, 0o004})}}
	case choice < 6 && f.Kind == Regular:
		return []Call{{Verb: Touch, Path: at, Mtime: 1 + r.Int64N(1<<60)}}
	}
	return []Call{{Verb: Setxattr, Path: at, To: pick(r, []string{"user.a", "user.b"}), Data: pick(r, []string{"1", "2", "3", ""})}}
}

// Keeps are the choices of a repair.
var Keeps = []string{"mine", "theirs", "both", "current", "other"}

// Repair returns the path and the choice for one of some conflicts.
func (a *Actor) Repair(conflicts []Conflict) (at, keep string) {
	c := pick(a.Random, conflicts)
	if c.Copy != "" && a.Random.IntN(2) == 0 {
		return c.Copy, pick(a.Random, Keeps)
	}
	return c.Path, pick(a.Random, Keeps)
}
