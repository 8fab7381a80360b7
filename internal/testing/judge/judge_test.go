package judge

import (
	"strings"
	"syscall"
	"testing"
)

func write(at, data string) Call      { return Call{Verb: Write, Path: at, Data: data} }
func call(v Verb, at, to string) Call { return Call{Verb: v, Path: at, To: to} }

// tree takes PATH=DATA for each file. Every tree has the folder d.
func tree(items ...string) Tree {
	t := Tree{"d": {Kind: Folder, Mode: FolderMode}}
	for _, item := range items {
		at, data, _ := strings.Cut(item, "=")
		t[at] = &File{Data: data, Mode: FileMode}
	}
	return t
}

// apartAfter returns a judge of two hosts that had f and d/g, and have each made some calls since.
func apartAfter(t *testing.T, one, other []Call) *Judge {
	j := New(2)
	do := func(h int, calls []Call) {
		for _, c := range calls {
			if err := j.Do(h, c, nil); err != nil {
				t.Fatal(err)
			}
		}
	}
	do(0, []Call{call(Mkdir, "d", ""), write("f", "old f"), write("d/g", "old g")})
	if err := j.Learn(1, j.All(), j.Sight(0)); err != nil || j.Together() != nil {
		t.Fatal(err)
	}
	do(0, one)
	do(1, other)
	return j
}

func TestEachClauseRefusesAWrongTreeAndTakesTheRightOne(t *testing.T) {
	const copied, g = "f.conflict-b-20310105T140000", "d/g=old g"
	edits := [2][]Call{{write("f", "A")}, {write("f", "B")}}
	both := Sight{tree("f=A", copied+"=B", g), []Conflict{{"f", copied}}}
	private, open := tree("f=old f", g), tree("f=old f", g)
	private["f"].Mode, open["f"].Mode = 0o700, 0o744
	for _, c := range []struct {
		calls        [2][]Call
		right, wrong Sight
		verdict      string
	}{
		{edits, both, Sight{Tree: tree("f=A", g)}, `"B" is lost`},
		{edits, both, Sight{Tree: both.Tree}, "listed in no conflict"},
		{
			[2][]Call{{call(Rename, "d/g", "h")}, {call(Unlink, "d/g", "")}},
			Sight{tree("f=old f", "h=old g"), []Conflict{{Path: "h"}}}, Sight{Tree: tree("f=old f")}, "had kept it",
		},
		{
			[2][]Call{{call(Rename, "f", "a")}, {call(Rename, "f", "b")}},
			Sight{tree("a=old f", "b=old f", g), []Conflict{{"a", "b"}}}, Sight{Tree: tree("b=old f", g)}, "a is gone",
		},
		{
			[2][]Call{{write("a", "A")}, {write("b", "B")}},
			Sight{Tree: tree("f=old f", g, "a=A", "b=B")}, Sight{Tree: tree("f=old f", g, "a=B", "b=A")}, "nobody wrote to it",
		},
		{
			[2][]Call{{write("a", "A")}, {write("b", "B")}},
			Sight{Tree: tree("f=old f", g, "a=A", "b=B")}, Sight{tree("f=old f", g, "a=A", "b=B"), []Conflict{{Path: "a"}}}, "no two steps clashed",
		},
		{
			[2][]Call{{write("f", "A")}, {call(Unlink, "d/g", "")}},
			Sight{Tree: tree("f=A")}, Sight{Tree: tree("f=A", g)}, "has deleted it",
		},
		{
			[2][]Call{{call(Mkdir, "e", ""), call(Rmdir, "e", "")}, {write("b", "B")}},
			Sight{Tree: tree("f=old f", g, "b=B")}, Sight{Tree: with(tree("f=old f", g, "b=B"), "e")}, "no two hosts touched it",
		},
		{
			[2][]Call{{{Verb: Chmod, Path: "f", Mode: 0o600}}, {{Verb: Chmod, Path: "f", Mode: 0o744}}},
			Sight{Tree: private}, Sight{Tree: open}, "undoes the bits 44",
		},
	} {
		j := apartAfter(t, c.calls[0], c.calls[1])
		if err := j.Check(j.All(), c.right); err != nil {
			t.Errorf("%v: the right tree: %v", c.calls, err)
		}
		if err := j.Check(j.All(), c.wrong); err == nil || !strings.Contains(err.Error(), c.verdict) {
			t.Errorf("%v: got %v, want %q", c.calls, err, c.verdict)
		}
	}
}

func with(t Tree, folder string) Tree {
	t[folder] = &File{Kind: Folder, Mode: FolderMode}
	return t
}

func TestCallMustGiveWhatPOSIXSays(t *testing.T) {
	for _, c := range []struct {
		call         Call
		right, wrong error
	}{
		{call(Rmdir, "d", ""), syscall.ENOTEMPTY, nil},
		{call(Unlink, "missing", ""), syscall.ENOENT, syscall.EIO},
		{call(Rename, "d", "d/below"), syscall.EINVAL, syscall.ENOENT},
		{write("f/x", "A"), syscall.ENOTDIR, nil},
		{write("f", "A"), nil, syscall.EHOSTDOWN},
	} {
		if j := apartAfter(t, nil, nil); j.Do(0, c.call, c.wrong) == nil || j.Do(0, c.call, c.right) != nil {
			t.Errorf("%v should give %v, and not %v", c.call, c.right, c.wrong)
		}
	}
}

func TestShrinkLeavesOnlyWhatAFailureNeeds(t *testing.T) {
	var script Script
	for _, name := range strings.Split("a b c d e f g h i j k l", " ") {
		script = append(script, Event{Happening: Calls, Calls: []Call{call(Mkdir, name, ""), call(Rmdir, name, "")}})
	}
	got := script.Shrink(func(s Script) bool {
		return strings.Contains(s.String(), "mkdir c") && strings.Contains(s.String(), "rmdir k")
	})
	if want := "host 0: mkdir c\nhost 0: rmdir k"; got.String() != want {
		t.Errorf("got\n%v\nwant\n%s", got, want)
	}
}
