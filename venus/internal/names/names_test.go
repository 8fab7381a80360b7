package names_test

import (
	"errors"
	"math"
	"slices"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

func connected(t *testing.T) (*hosttest.Host, *hosttest.Home) {
	home := hosttest.NewHome("main")
	for _, at := range []string{"docs/b", "docs/a", "src/deep/main.go"} {
		home.Create(t, at, at)
	}
	return hosttest.New(t, home).Connect(), home
}

func TestFoldersOnAPathAnswerOfflineAndOthersDoNotGuess(t *testing.T) {
	h, _ := connected(t)
	h.Node("docs/a")
	h.Link.Force(true)
	for at, want := range map[string]error{
		"docs/b": nil, "/docs/../docs/b": nil, "docs/none": syscall.ENOENT, "docs/a/below": syscall.ENOTDIR,
		"src/deep": remote.ErrOffline, "src/none": remote.ErrOffline,
	} {
		if _, err := h.Lister.Resolve(t.Context(), at); !errors.Is(err, want) {
			t.Errorf("%s gives %v, not %v", at, err, want)
		}
	}
}

func TestWalkGoesInOrderAndSaysWhichFoldersItCouldNotSee(t *testing.T) {
	h, _ := connected(t)
	h.Node("docs/a")
	h.Create("pending", "")
	for _, c := range []struct {
		depth int
		fetch bool
		want  []string
	}{
		{math.MaxInt, false, []string{".", "docs", "docs/a", "docs/b", "pending", "src?"}},
		{1, true, []string{".", "docs", "pending", "src"}},
		{math.MaxInt, true, []string{".", "docs", "docs/a", "docs/b", "pending", "src", "src/deep", "src/deep/main.go"}},
	} {
		var got []string
		err := h.Lister.Walk(t.Context(), h.Node("."), ".", c.depth, c.fetch, func(v names.Visit) error {
			if v.Unlisted != nil {
				v.Path += "?"
			}
			got = append(got, v.Path)
			return nil
		})
		if err != nil || !slices.Equal(got, c.want) {
			t.Errorf("to depth %d with fetch %v: %v, %v", c.depth, c.fetch, got, err)
		}
	}
}

func TestPathOfANodeFetchesTheFoldersAboveIt(t *testing.T) {
	h, home := connected(t)
	n, err := h.Lister.Node(t.Context(), home.Node("src/deep/main.go").ID)
	hosttest.Must(t, err)
	if at, whole := h.Lister.Path(t.Context(), n); at != "src/deep/main.go" || !whole || home.Calls("List") > 0 {
		t.Errorf("got %q, %v after %d listings", at, whole, home.Calls("List"))
	}
}
