package conformance

import (
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
)

// withStandby returns a store whose PostgreSQL requires a standby, and asks its sessions not to wait for it.
func withStandby(t *testing.T) (place *services.Store, standby *services.Postgres) {
	place = newPlace(t, cfstest.NewServices(t))
	check(t, place.Postgres.Exec(place.Meta, "alter database "+place.Bucket+" set synchronous_commit = local"))
	check(t, place.Postgres.Exec(place.Meta, "alter database "+place.Bucket+" set client_min_messages = error"))
	standby, err := place.Postgres.NewStandby("spare")
	check(t, err)
	check(t, place.Postgres.Require("spare"))
	return place, standby
}

func openPersistently(t *testing.T, s kv.Store) (v *home.Volume) {
	persist(t, "the volume", func() (err error) {
		v, err = home.Open(s, prefix)
		return err
	})
	t.Cleanup(v.Close)
	return v
}

// cancelWaits ends every wait for a standby, as an operator might.
func cancelWaits(t *testing.T, place *services.Store) {
	const cancel = `select pg_cancel_backend(pid) from pg_stat_activity where wait_event = 'SyncRep'`
	check(t, place.Postgres.Exec(place.Meta, cancel))
}

func TestCommitThatARequiredStandbyLacksIsNeitherAcknowledgedNorShown(t *testing.T) {
	place, standby := withStandby(t)
	patient := open(t, place, 0)
	writer, _ := newVolume(t, subject{one: patient, other: patient})
	ops := []*volume.Op{creation("report", store(t, writer, 1))}
	hasty := openImpatient(t, place)
	reader := openPersistently(t, hasty)
	check(t, standby.Stop())

	wantRefused := func(what string, err error) {
		t.Helper()
		if !errors.Is(err, kv.ErrUnavailable) {
			t.Errorf("%s gave %v", what, err)
		}
		for _, v := range []*home.Volume{writer, reader} {
			if head, _ := v.Head(); head.Seq != 0 {
				t.Fatalf("after %s, clients are shown entry %d", what, head.Seq)
			}
		}
	}
	// PostgreSQL reports success for a commit whose wait is cancelled, and shows it to all.
	committed := make(chan error, 1)
	go func() {
		_, err := writer.Commit(ops)
		committed <- err
	}()
	cfstest.Eventually(t, "the commit's end", func() bool {
		cancelWaits(t, place)
		return len(committed) > 0
	})
	wantRefused("a commit whose wait was cancelled", <-committed)
	wantRefused("another server's refresh", reader.Refresh())
	_, err := reader.Commit(ops)
	wantRefused("the same commit on another server", err)
	_, err = home.Open(hasty, prefix)
	wantRefused("opening the volume", err)
	// A write that times out is cancelled by the driver, and then shows too.
	wantRefused("a write", hasty.Write(batch(put("late", "1"))))
	cfstest.Eventually(t, "the write to show in the database", func() bool {
		shown, _ := patient.Has([]byte("late"))
		return shown
	})
	wantRefused("a sync after it", hasty.Sync())

	check(t, standby.Start())
	persist(t, "the commit", func() error {
		_, err := reader.Commit(ops)
		return err
	})
	place.Postgres.Crash()
	check(t, standby.Promote())
	place.Meta = standby.URL(place.Bucket)
	survivor := openVolume(t, open(t, place, 0))
	id, err := survivor.Now().Child(ops[0].To)
	if head, _ := survivor.Head(); id != ops[0].Node || head.Seq != 1 || err != nil {
		t.Errorf("the promoted standby has %v at entry %d (%v)", id, head.Seq, err)
	}
}
