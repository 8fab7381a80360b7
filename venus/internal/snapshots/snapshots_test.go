package snapshots_test

import (
	"testing"

	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestRestoreGoesBackToASnapshotAndNamesTheStateThatItLeft(t *testing.T) {
	h, ctx := venustest.New(t, "ana").Mount("ana"), venustest.Patiently(t)
	h.Write("notes", "old")
	first, err := h.CreateSnapshot(ctx, "first")
	hosttest.Must(t, err)
	h.Write("notes", "new")
	h.Want(first.Path+"/notes", "old")

	left, err := h.RestoreSnapshot(ctx, "first")
	hosttest.Must(t, err)
	h.Want("notes", "old")
	h.Want(left.Path+"/notes", "new")
	versions, err := h.Versions(ctx, "notes", 2)
	if err != nil || len(versions) != 2 {
		t.Fatalf("the versions are %+v, %v", versions, err)
	}
	h.Want(versions[0].Path, "old")
	h.Want(versions[1].Path, "new")
}

func TestNameBelongsToOneSnapshotUntilThatIsDeleted(t *testing.T) {
	h, ctx := venustest.New(t, "ana").Mount("ana"), venustest.Patiently(t)
	create := func(name string) error {
		_, err := h.CreateSnapshot(ctx, name)
		return err
	}
	hosttest.Must(t, create("z"), create("y"))
	venustest.WantError(t, create("z"), "already")
	venustest.WantError(t, h.DeleteSnapshot(ctx, "x"), "no snapshot")
	hosttest.Must(t, h.DeleteSnapshot(ctx, "z"), create("z"), create("a"))
	if all, err := h.Snapshots(ctx); err != nil || len(all) != 3 || all[0].Name+all[1].Name+all[2].Name != "yza" {
		t.Errorf("oldest first, the snapshots are %+v, %v", all, err)
	}
}
