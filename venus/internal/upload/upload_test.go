package upload

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

// newUploader returns one that has yet to run.
func newUploader(t *testing.T) (*Uploader, *hosttest.Host, *hosttest.Home) {
	home := hosttest.NewHome("main")
	h := hosttest.New(t, home).Connect()
	copies, err := golden.Open(h.Store, h.Cache, "here")
	hosttest.Must(t, err)
	return &Uploader{
		View: h.View, Store: h.Store, Cache: h.Cache, Link: h.Link, Meter: new(transport.Meter),
		Logger: hosttest.Quiet, Golden: copies,
		Yield: h.Fetcher.Yield, Held: h.Follower.Hold.Held,
		AwaitPolicy: func(context.Context, remote.Home) error { return nil },
	}, h, home
}

func awaitPending(t *testing.T, h *hosttest.Host, count int) {
	t.Helper()
	hosttest.Await(t, "the upload", func() bool { return h.View.Outbox.Len() == count })
}

func TestOnlyBlocksThatTheHomeLacksAreSentAndEachOnce(t *testing.T) {
	u, h, home := newUploader(t)
	known, fresh := strings.Repeat("k", content.ChunkSize), strings.Repeat("f", content.ChunkSize)
	home.Create(t, "theirs", known)
	file := h.Create("mine", known+fresh+fresh)
	h.Start(u.Run)
	awaitPending(t, h, 0)
	if home.Node("mine").Content != file || !content.CanLoad(file, home.Load) || home.Calls("Store") != 2 {
		t.Errorf("%d blocks were sent for one new chunk and a recipe", home.Calls("Store"))
	}
}

func TestChangeWhoseContentIsNowhereIsSetAsideAndTheRestGo(t *testing.T) {
	u, h, home := newUploader(t)
	hosttest.Must(t, h.Do(volume.Op{
		Kind: volume.OpCreate, To: volume.Link{Dir: volume.Root, Name: "lost"},
		New: volume.Values{Kind: volume.File, Content: content.ChunkRef([]byte("never cached"))},
	}))
	h.Create("sound", "text")
	h.Start(u.Run)
	awaitPending(t, h, 1)
	if damaged := h.View.Outbox.Damaged(); !slices.Equal(damaged, []string{"lost"}) || home.Node("sound") == nil {
		t.Errorf("the damaged changes are %v", damaged)
	}
}

func TestPausedWorkIsNotSealedAndGoesOnceThePauseEnds(t *testing.T) {
	u, h, home := newUploader(t)
	errForked := errors.New("forked")
	u.Pause(errForked)
	h.Start(u.Run)
	file := h.Create("notes", "text")
	err := u.Offload(t.Context(), []outbox.Block{{Piece: content.Piece{Ref: file}}})
	if !errors.Is(err, errForked) || !errors.Is(u.Problem(), errForked) || len(h.View.Outbox.Sealed()) > 0 {
		t.Fatalf("offloading gives %v, and the problem is %v", err, u.Problem())
	}
	u.Pause(nil)
	awaitPending(t, h, 0)
	if home.Node("notes").Content != file {
		t.Error("the home has another file")
	}
}
