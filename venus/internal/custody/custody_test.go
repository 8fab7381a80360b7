package custody_test

import (
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/syncer"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestVolumeWithNoServerHasNoKeepersAndRetiringOnlySyncs(t *testing.T) {
	v, ctx := venustest.New(t, "ana", "ben"), venustest.Patiently(t)
	ana := v.Mount("ana")
	_, errList := ana.Keepers(ctx)
	_, errLost := ana.GiveUp(ctx, "ben", false)
	for _, err := range []error{errList, errLost, ana.TakeFrom(ctx, "ben")} {
		if !errors.Is(err, remote.ErrNoKeepers) {
			t.Errorf("a command about keepers gives %v", err)
		}
	}
	ana.Write("notes", "text")
	hosttest.Must(t, ana.Retire(ctx))
	if s := ana.Status(); s.Pending > 0 || s.Golden.Files > 0 {
		t.Errorf("the retired host has %+v", s)
	}
}

func TestForkedHostCanNeitherRetireNorGiveAnotherUp(t *testing.T) {
	h, ctx := venustest.New(t, "ana", "ben").Mount("ana"), venustest.Patiently(t)
	hosttest.Must(t, h.Fork(ctx, ""))
	_, errLost := h.GiveUp(ctx, "ben", false)
	if errRetire := h.Retire(ctx); !errors.Is(errLost, syncer.ErrForked) || !errors.Is(errRetire, syncer.ErrForked) {
		t.Errorf("giving up gives %v, and retiring %v", errLost, errRetire)
	}
}
