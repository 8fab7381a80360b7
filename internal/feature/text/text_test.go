package text

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

func TestMergeKeepsEveryByteOrRefuses(t *testing.T) {
	const clash = "a clash"
	for name, c := range map[string]struct{ base, one, two, want string }{
		"apart":                {"a\nb\nc\n", "A\nb\nc\n", "a\nb\nC\n", "A\nb\nC\n"},
		"CRLF":                 {"a\r\nb\r\nc\n", "A\r\nb\r\nc\n", "a\r\nb\r\nc\r\n", "A\r\nb\r\nc\r\n"},
		"no last newline":      {"a\nb\nc", "A\nb\nc", "a\nb\nC", "A\nb\nC"},
		"Latin-1":              {"\xe9\nb\n\xe8\n", "\xe8\nb\n\xe8\n", "\xe9\nb\n\xff\n", "\xe8\nb\n\xff\n"},
		"one edit on both":     {"a\nb\nc\n", "A\nb\nc\n", "A\nb\nC\n", "A\nb\nC\n"},
		"deletion and growth":  {"a\nb\nc\n", "b\nc\n", "a\nb\nc\nd\n", "b\nc\nd\n"},
		"one line":             {"a\n", "b\n", "c\n", clash},
		"neighbours":           {"a\nb\n", "A\nb\n", "a\nB\n", clash},
		"two additions":        {"a\n", "a\nb\n", "a\nc\n", clash},
		"edit in a deletion":   {"a\nb\nc\nd\n", "d\n", "a\nB\nc\nd\n", clash},
		"emptied":              {"a\nb\n", "", "a\nb\nc\n", clash},
		"after an open line":   {"a\nb\n", "a\nb", "a\nb\nc\n", clash},
		"overlapping removals": {"a\nb\nc\n", "c\n", "a\nc\n", clash},
	} {
		for _, sides := range [][2]string{{c.one, c.two}, {c.two, c.one}} {
			got, err := Merge(c.base, sides[0], sides[1])
			if err != nil {
				got = clash
			}
			if got != c.want {
				t.Errorf("%s: got %q (%v), want %q", name, got, err, c.want)
			}
		}
	}
}

func TestMergeJoinsHundredsOfScatteredEdits(t *testing.T) {
	version := func(editFirst, editThird bool) string {
		var text strings.Builder
		for i := range 500 {
			fmt.Fprintf(&text, "%d first %v\n%[1]d second\n%[1]d third %[3]v\n%[1]d fourth\n", i, editFirst, editThird)
		}
		return text.String()
	}
	got, err := Merge(version(false, false), version(true, false), version(false, true))
	if got != version(true, true) {
		t.Errorf("the merge is wrong: %v", err)
	}
}

func TestDiffIsUnified(t *testing.T) {
	const want = "--- old\n+++ new\n@@ -1,2 +1,2 @@\n a\n-b\n+c\n\\ No newline at end of file\n"
	if got, err := Diff("old", "new", "a\nb\n", "a\nc"); got != want {
		t.Errorf("got %q, %v", got, err)
	}
}

func FuzzMerge(f *testing.F) {
	f.Add("a\nb\nc\n", "a\nx\nb\nc", "\xff\nb\nc\n")
	f.Add("a\na\nb\na\n", "a\nb\na\na\n", "")
	f.Fuzz(func(t *testing.T, base, one, two string) {
		for _, other := range []string{base, one} {
			if got, err := Merge(base, one, other); got != one || err != nil {
				t.Fatalf("one side's edits alone give %q, %v", got, err)
			}
		}
		if _, err := Diff("base", "one", base, one); err != nil {
			t.Fatal(err)
		}
		merged, err := Merge(base, one, two)
		if err != nil {
			return
		}
		count := func(text string) map[string]int {
			lines := map[string]int{}
			for line := range strings.Lines(text) {
				lines[line]++
			}
			return lines
		}
		old, kept := count(base), count(merged)
		for _, side := range []string{one, two} {
			for line := range count(side) {
				if old[line] == 0 && kept[line] == 0 {
					t.Fatalf("the new line %q is not in %q", line, merged)
				}
			}
		}
	})
}

func TestToolsResultCountsOnlyIfItIsSavedAndWhole(t *testing.T) {
	versions := api.Versions{Base: []byte("b"), Current: []byte("c"), Other: []byte("o")}
	versions.Path = "$(exit 1)'\".txt"
	for _, c := range []struct{ command, accepted, refusal, kept string }{
		{command: `cat "$BASE" "$CURRENT" "$OTHER" >"$MERGED"`, accepted: "bco"},
		{command: `f() { cat "$2" "$3" >>"$1"; }; f`, accepted: "cbo"},
		{command: `printf %s "${MERGED##*/}" >"$MERGED"`, accepted: "merged.txt"},
		{command: "true", refusal: "did not save"},
		{command: `rm "$MERGED"`, refusal: "did not save"},
		{command: `printf half >"$MERGED"; exit 3`, refusal: "exit status 3", kept: "half"},
		{command: `printf half >"$MERGED"; kill -9 $$`, refusal: "killed", kept: "half"},
		{command: `printf '<<<<<<< c' >"$MERGED"`, refusal: "has left", kept: "<<<<<<< c"},
		{command: `printf late >"$MERGED"`, refusal: "too late", kept: "late"},
	} {
		temporary := t.TempDir()
		t.Setenv("TMPDIR", temporary)
		var accepted, kept []byte
		err := Tool{Command: c.command}.Merge(t.Context(), versions, func(merged []byte) error {
			if string(merged) == "late" {
				return errors.New("too late")
			}
			accepted = merged
			return nil
		})
		if left, _ := filepath.Glob(temporary + "/*/merged.txt"); len(left) > 0 {
			kept, _ = os.ReadFile(left[0])
			c.refusal += "|" + left[0]
		}
		for word := range strings.SplitSeq(c.refusal, "|") {
			if (err == nil) != (word == "") || !strings.Contains(fmt.Sprint(err), word) {
				t.Errorf("%s: got %v, want %q", c.command, err, word)
			}
		}
		if string(accepted) != c.accepted || string(kept) != c.kept {
			t.Errorf("%s: accepted %q and kept %q", c.command, accepted, kept)
		}
	}
}
