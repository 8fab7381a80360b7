package dock_test

import (
	"errors"
	"os"
	"testing"

	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

func TestOnlyTheCurrentVAOfTheVolumeIsConnected(t *testing.T) {
	v, ctx, old := venustest.New(t, "ana"), venustest.Patiently(t), t.TempDir()
	h := v.Mount("ana")
	v.Eject()
	hosttest.Must(t, os.CopyFS(old, os.DirFS(v.Device)))
	h.Write("notes", "text")
	h.Visit()
	venustest.WantError(t, h.ConnectVA(ctx, old), "disconnect first")

	v.Eject()
	if err := h.ConnectVA(ctx, old); !errors.Is(err, dock.ErrOldCopy) {
		t.Errorf("an old copy gives %v", err)
	}
	if err := h.ConnectVA(ctx, venustest.New(t, "ana").Device); err == nil {
		t.Error("another volume's VA is connected")
	}
	h.Visit()
	if s := h.Status().VA; !s.Connected || s.Device != v.Device {
		t.Errorf("the status is %+v", s)
	}
}
