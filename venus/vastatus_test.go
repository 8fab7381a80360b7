package venus

import (
	"context"
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

func TestVAOnAHostsOwnDiskCountsOnlyOnceAnotherDiskHasTheWork(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.port().OwnDisk = true
	r.goTo(ana)
	ana.put("f", "12345")
	r.leave()
	if s := ana.Status().VA; !s.SameDisk || s.OneCopy.Bytes != 5 {
		t.Fatalf("%+v", s)
	}
	r.stay(ben)
	if s := ben.Status().VA; s.SameDisk || s.OneCopy != (api.Amount{}) {
		t.Fatalf("%+v", s)
	}
}

func TestPendingWorkOnAVAOnTheSameDiskHasOneCopy(t *testing.T) {
	t.Parallel()
	r := newAttachedRoute(t, va.MinSize, "office", "home")
	office := r.hosts[0]
	office.Disconnect()
	office.port().OwnDisk = true
	r.goTo(office)
	office.put("f", "12345")
	r.leave()
	if s := office.Status().VA; s.Unrecorded != (api.Amount{}) || s.OneCopy != (api.Amount{Changes: 1, Bytes: 5}) {
		t.Fatalf("%+v", s)
	}
}

func TestOtherHostsKnowOfWorkThatDidNotFitThoughTheKeyWasPulled(t *testing.T) {
	t.Parallel()
	for _, newRoute := range []func(*testing.T, int64, ...string) *route{newRoute, newAttachedRoute} {
		r := newRoute(t, va.MinSize, "office", "home")
		office, home := r.hosts[0], r.hosts[1]
		r.leave()
		if r.key == nil {
			office.Disconnect()
		}
		must(t, office.write("large", noise(1, 5<<20)))
		r.goTo(office)
		r.pull()
		r.stay(home)
		s := home.Status().VA
		if left := s.Hosts[0].Unrecorded; left.Changes != 1 || left.Bytes < 5<<20 {
			t.Fatalf("%+v", s)
		}
		if !s.WithServer && s.OneCopy.Bytes < 5<<20 {
			t.Fatalf("%+v", s)
		}
		wantError(t, home.RemoveVAHost(patiently(t), "office", false), "only copy")
		must(t, home.RemoveVAHost(patiently(t), "office", true))
	}
}

func TestReplicaThatACheckHasFoundDamagedIsNoCopy(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana, ben := r.hosts[0], r.hosts[1]
	ana.put("file", "precious")
	r.settle()
	ana.spoil("precious")
	ana.check(false)
	if s := ana.Status().VA; s.OneCopy.Bytes != int64(len("precious")) {
		t.Fatalf("%+v", s)
	}
	r.goTo(ana)
	wantError(t, ana.RemoveVAHost(patiently(t), "ben", false), "only copy")
	r.stay(ben)
	r.stay(ana)
	ana.wantFile("file", []byte("precious"))
}

func TestHostThatTheVACannotBringUpToDateSaysSo(t *testing.T) {
	t.Parallel()
	r := newRoute(t, va.MinSize, "ana", "ben")
	ana := r.hosts[0]
	ana.put("file", "text")
	r.settle()
	// No one puts the log on the VA for the new host.
	ana.backend.Dock().Role = miser{ana.backend.Dock().Role}
	r.goTo(ana)
	must(t, ana.AddVAHost(patiently(t), "new", false))
	wantError(t, errors.New(r.join("new").Status().VA.Problem), "older tree")
}

// A miser never refills the VA.
type miser struct{ dock.Role }

func (miser) Give(context.Context, *dock.Visit) (bool, error) { return false, nil }
