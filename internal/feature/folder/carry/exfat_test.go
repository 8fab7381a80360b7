package carry

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/mediatest"
)

func TestNamesThatExFATRefusesAreCarriedAndKeepTheirPlaces(t *testing.T) {
	long := strings.Repeat("é", 127)
	tree, want := files{}, files{}
	for origin, carried := range (files{
		"Makefile": "Makefile", "makefile": "makefile (2)", "a:b.txt": "a_b (2).txt", "a_b.txt": "a_b.txt",
		"Docs/x": "Docs/x", "docs/x": "docs (2)/x", "why?/aux.c": "why_/aux_.c", "dot.": "dot_", "bad\xff\n": "bad__",
		"e\u0301": "e\u0301", "\u00e9": "\u00e9 (2)", long + "A": long + "A", long + "a": long[:250] + " (2)",
		"readme": "readme (2)", ".CaravanFS-index": ".CaravanFS-index (2)",
	}) {
		tree[origin], want[carried] = origin, origin
	}
	tr := newTrip(t, tree)
	tr.Device = mediatest.NewKey(t, 16<<20).Point
	want["README"] = "the owner's"
	tr.write(tr.Device, files{"README": want["README"]})
	tr.equal("current", tr.mustFill().Files, len(tree))
	tr.holds(tr.Device, want)
	tr.equal("origin", tr.indexed()["docs (2)/x"].Origin, "docs/x")

	tr.check(os.Remove(tr.work + "/Makefile"))
	tr.equal("written", tr.mustFill().Written, 0)
	tr.write(tr.Device, files{"makefile (2)": "edited", "why_/new": "added"})
	tr.equal("copied back", tr.mustBack().Copied, []string{"makefile", "why?/new"})
	delete(tree, "Makefile")
	tree["makefile"], tree["why?/new"] = "edited", "added"
	tr.holds(tr.work, tree)
}

func TestEditWithinFATsTimeStepIsNoticed(t *testing.T) {
	tr := newTrip(t, files{"old": "1"})
	tr.Device = mediatest.NewKey(t, 16<<20).Point
	tr.write(tr.work, files{"fresh": "AAAA"})
	tr.mustFill()
	tr.write(tr.Device, files{"fresh": "BBBB"})
	tr.equal("copied back", tr.mustBack().Copied, []string{"fresh"})
}

func TestHoardPrioritiesDecideWhatAFullKeyHolds(t *testing.T) {
	const size = 3 << 19
	tree := files{}
	for i, name := range []string{"a/1", "a/2", "b/1", "b/2", "c/1", "c/2"} {
		tree[name] = noise(byte(i), size)
	}
	tr := newTrip(t, tree)
	tr.Device = mediatest.NewKey(t, 9<<20).Point
	has := func(want ...string) {
		t.Helper()
		r := tr.mustFill()
		tr.equal("on the key", slices.Sorted(maps.Keys(tr.read(tr.Device))), want)
		tr.equal("current and left out", []int{r.Files, len(r.NoRoom)}, []int{len(want), len(tree) - len(want)})
		tr.equal("written again", tr.mustFill().Written, 0)
		tr.indexed()
	}
	tr.mount.Run("hoard", "add", tr.work+"/c", "--priority", "100")
	has("a/1", "a/2", "c/1", "c/2")
	tr.write(tr.Device, files{"a/2": tree["a/1"]})
	tr.mustBack()
	tr.mount.Run("hoard", "add", tr.work+"/b/2", "--priority", "500")
	has("a/1", "b/2", "c/1", "c/2")

	// There is no room for the new version beside the old.
	tr.write(tr.work, files{"c/1": noise(9, size)})
	tr.shiftTimes(tr.work+"/c", -1e15)
	has("a/1", "b/2", "c/1", "c/2")

	tr.write(tr.Device, files{"a/1": noise(10, size)})
	tr.mount.Run("hoard", "add", tr.work+"/b/1", "--priority", "50")
	tr.equal("left out beside an edit", tr.mustFill().NoRoom, []string{"a/2", "b/1"})
}

func TestRealKeyPulledOutDuringAFillIsFinishedLater(t *testing.T) {
	tree := files{}
	for i := range 30 {
		tree[fmt.Sprintf("d%d/f%d", i%3, i)] = noise(byte(i), 20_000)
	}
	tr := newTrip(t, tree)
	key := mediatest.NewKey(t, 16<<20)
	tr.Device = key.Point
	for _, step := range []int{20, 60, 85} {
		steps := 0
		tr.beforeChange = func() error {
			if steps++; steps == step {
				key.Pull()
			}
			return nil
		}
		_, err := tr.Fill(t.Context())
		_, again := tr.Fill(t.Context())
		if left, _ := os.ReadDir(key.Point); !errors.Is(err, ErrAbsent) || !errors.Is(again, ErrAbsent) || len(left) > 0 {
			t.Fatalf("step %d: got %v, then %v, and left %v", step, err, again, left)
		}
		key.Plug()
	}
	tr.beforeChange = nil
	tr.equal("kept", tr.mustFill().Kept, []Kept{})
	tr.holds(tr.Device, tree)
}
