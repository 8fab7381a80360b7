package venus

import (
	"context"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
)

func (h *host) wantClaim(from, to string, want api.Claimed) {
	h.t.Helper()
	if got, err := h.Claim(context.Background(), api.Claim{Path: "lock", Old: from, New: to}); err != nil || got != want {
		h.t.Fatalf("%q to %q: got %+v (%v), want %+v", from, to, got, err, want)
	}
}

func TestClaimIsDecidedAtTheHome(t *testing.T) {
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.wantClaim("", "a", api.Claimed{Target: "a"})
	b.wantClaim("", "b", api.Claimed{Target: "a"})
	b.wantClaim("a", "b", api.Claimed{Target: "b"})
	a.wantClaim("a", "again", api.Claimed{Target: "b"})
	if a.Status().Pending+b.Status().Pending > 0 {
		t.Error("a claim went through the pending log")
	}
	b.wantClaim("b", "", api.Claimed{Advisory: true})
	b.sync()
	a.wantClaim("", "a", api.Claimed{Target: "a"})
}

func TestOfflineClaimThatLosesMakesNoConflict(t *testing.T) {
	w := newWorld(t)
	a, b := w.host("a"), w.host("b")
	a.snapshot()
	a.Disconnect()
	a.wantClaim("", "a", api.Claimed{Target: "a", Advisory: true})
	a.wantClaim("a", "", api.Claimed{Target: "", Advisory: true})
	a.wantClaim("", "a", api.Claimed{Target: "a", Advisory: true})
	b.wantClaim("", "b", api.Claimed{Target: "b"})
	a.crash(false)
	a.sync()
	a.wantClaim("a", "", api.Claimed{Target: "b"})
	if s := a.Status(); s.Conflicts+s.Pending > 0 {
		t.Errorf("%+v", s)
	}
}
