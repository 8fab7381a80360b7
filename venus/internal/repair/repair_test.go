package repair_test

import (
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus/internal/conflicts"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestConflictsAreListedByPathAndSettledForEveryHost(t *testing.T) {
	v, ctx := venustest.New(t, "ana", "ben"), venustest.Patiently(t)
	ben, ana := v.Mount("ben"), v.Mount("ana")
	for _, name := range []string{"c", "a", "b"} {
		ana.Write(name, "ana's")
		ben.Write(name, "ben's")
	}
	ana.Visit()
	ben.Visit()
	all, err := ben.Conflicts(ctx)
	if err != nil || len(all) != 3 || all[0].Path != "a" || all[0].Kind != api.BothChanged || all[0].Current.Host != "ana" {
		t.Fatalf("the conflicts are %+v, %v", all, err)
	}
	ben.Want(all[0].Mine, "ben's")

	_, err = ben.Repair(ctx, "a", "neither")
	venustest.WantError(t, err, "choose mine")
	_, err = ben.Repair(ctx, all[0].Copy, api.KeepMine)
	hosttest.Must(t, err)
	if _, err := ben.Repair(ctx, "a", api.KeepMine); !errors.Is(err, conflicts.ErrNone) {
		t.Errorf("a second repair gives %v", err)
	}
	if done, err := ben.RepairAll(ctx, ".", api.KeepTheirs); err != nil || len(done.Settled) != 2 || len(done.Left) > 0 {
		t.Fatalf("repairing the rest gives %+v, %v", done, err)
	}

	ben.Visit()
	ana.Visit()
	ana.Want("a", "ben's")
	ana.Want("b", "ana's")
	if left := ana.CountConflicts(); left > 0 {
		t.Errorf("%d conflicts are left", left)
	}
}
