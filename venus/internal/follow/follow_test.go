package follow_test

import (
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

func TestHeldViewMovesOnlyWhenItIsAskedTo(t *testing.T) {
	home := hosttest.NewHome("main")
	h := hosttest.New(t, home)
	h.Follower.Hold.Set(true)
	h.Connect()
	home.Create(t, "first", "")
	// A new connection would bring the entry with its first answer.
	h.Link.Force(true)
	h.Link.Force(false)
	hosttest.Await(t, "a connection", func() bool { return h.Link.State().Connected })
	if seq := h.View.Position().Seq; seq != 0 {
		t.Fatalf("the held view has moved to %d", seq)
	}

	hosttest.Await(t, "the refresh", h.Follower.Hold.Refresh())
	if h.View.Position() != home.Head() {
		t.Fatalf("the refreshed view is at %v", h.View.Position())
	}
	h.Follower.Hold.Set(false)
	home.Create(t, "second", "")
	h.CatchUp()
}

func TestHomeOfAnotherVolumeIsRefused(t *testing.T) {
	h := hosttest.New(t, hosttest.NewHome("main")).Connect()
	h.Home.Store(hosttest.NewHome("other"))
	h.Link.Renew()
	hosttest.Await(t, "the refusal", func() bool { return errors.Is(h.Link.State().Problem, remote.ErrRefused) })
}

func TestRestoredHomeIsOfferedWhatTheCacheHasAndTheRestIsCalledLost(t *testing.T) {
	home := hosttest.NewHome("main")
	cached := home.Create(t, "cached", "text")
	home.Create(t, "uncached", "other text")
	h := hosttest.New(t, home).Connect()
	h.Node("cached")
	h.Cache.Put(cached, []byte("text"))

	h.Home.Store(hosttest.NewHome("main"))
	h.Link.Renew()
	h.CatchUp()
	if offers := h.View.Outbox.All(); len(offers) != 1 || offers[0].Path() != "cached" || h.Node("cached").Content != cached {
		t.Errorf("the offers are %+v", offers)
	}
	h.View.Read(func(tx *view.Tx) {
		if lost, _ := tx.Rejections(); len(lost) != 1 || lost[0].Path != "uncached" || !lost[0].Lost {
			t.Errorf("the losses are %+v", lost)
		}
	})
}
