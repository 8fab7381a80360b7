package gitrefs

import (
	"maps"
	"strings"
	"testing"
)

func id(digit string) string { return strings.Repeat(digit, 40) }

func TestLooseRefsHidePackedOnesAndEveryStashCounts(t *testing.T) {
	refs, err := Parse(map[string]string{
		"packed-refs": "# pack-refs with: peeled\n" + id("1") + " refs/heads/main\n" +
			id("2") + " refs/tags/v1\n^" + id("3") + "\n" + id("4") + " refs/heads/alias\n",
		"refs/heads/main": id("5") + "\n", "refs/heads/alias": "ref: refs/heads/main\n",
		"HEAD": "ref: refs/heads/main\n", "worktrees/w/HEAD": id("6") + "\n", "refs/stash": id("8") + "\n",
		"logs/refs/stash": id("0") + " " + id("7") + " A <a> 1 +0000\tolder\n" + id("7") + " " + id("8") + " A <a> 2 +0000\tnewer\n",
	})
	want := Refs{
		"refs/heads/main": id("5"), "refs/tags/v1": id("2"), "worktrees/w/HEAD": id("6"),
		"refs/stash": id("8"), "refs/stash-1": id("7"),
	}
	if !maps.Equal(refs, want) {
		t.Fatalf("got %v (%v), want %v", refs, err, want)
	}
	left := refs.Without(Refs{"refs/heads/main": id("2"), "refs/tags/v1": id("2"), "refs/stash": id("7")})
	delete(want, "refs/tags/v1")
	delete(want, "refs/stash-1")
	if !maps.Equal(left, want) {
		t.Errorf("%v are left, want %v", left, want)
	}
}

func FuzzParse(f *testing.F) {
	f.Add(id("a")+" refs/heads/main\n", id("b")+"\n", id("0")+" "+id("c")+" A\n")
	f.Add(id("a")+" refs/../config\n", "", "\n")
	f.Fuzz(func(t *testing.T, packedRefs, head, log string) {
		refs, _ := Parse(map[string]string{"packed-refs": packedRefs, "HEAD": head, "logs/refs/stash": log})
		for name, value := range refs {
			if strings.Contains(name+"/", "/../") || len(value) < 40 || strings.Trim(value, "0123456789abcdef") != "" {
				t.Errorf("%q = %q is no ref", name, value)
			}
		}
	})
}
