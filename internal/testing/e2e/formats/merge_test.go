package formats

import (
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// wantTexts compares the line in each file with a list of PATH:LINE. A conflict name ends at its host.
func (s sample) wantTexts(m *cfstest.Mount, want string) {
	s.t.Helper()
	got := m.Shell(`grep -r . . | sed -E 's/^..//; s/-[0-9]{8}T[0-9]{6}//' | LC_ALL=C sort`)
	if got = strings.Join(strings.Fields(got), " "); got != want {
		s.t.Errorf("%s has\n%s\nwant\n%s", m.Name, got, want)
	}
}

func TestPendingWorkMeetsLaterWorkAndOldConflicts(t *testing.T) {
	hold(t, "quarrel", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		desk, laptop := s.Mount(server, rig.MountOptions{Name: "desk"}), s.Mount(server, s.cached("laptop"))
		desk.Shell("mkdir inbox keep; for f in inbox/moved disputed repaired accepted edited saved deleted; do echo old >$f; done")
		desk.Sync()
		laptop.Sync()
		laptop.Shell("grep -r . .")
		laptop.Run("disconnect")
		laptop.Shell("echo laptop | tee disputed repaired accepted")
		desk.Shell("echo desk | tee disputed repaired accepted")
		desk.Sync()
		laptop.Run("reconnect")
		laptop.Sync()
		laptop.Run("disconnect")
		laptop.Run("repair", laptop.Path("repaired"), "--keep", "mine")
		laptop.Run("repair", laptop.Path("accepted"), "--keep", "both")
		laptop.Shell("mv inbox/moved keep; echo laptop >edited; echo laptop >t; mv t saved; rm deleted")
		desk.Shell("rm -r inbox; for f in edited saved deleted; do echo desk >$f; done")
		desk.Sync()
		desk.Stop()
		laptop.Stop()
		server.Stop()
	}, func(s sample) {
		server := s.serve("data", "data/admin.key")
		laptop := s.Mount(server, s.cached("laptop"))
		laptop.Sync()
		other := s.Mount(server, rig.MountOptions{})
		const accepted = "accepted.conflict-laptop:laptop accepted:desk "
		s.wantTexts(other, accepted+"deleted:desk disputed.conflict-laptop:laptop disputed:desk edited.conflict-laptop:laptop "+
			"edited:desk keep/moved:old repaired:laptop saved.conflict-laptop:laptop saved:desk")
		laptop.Run("repair", "--all", "--keep", "mine")
		laptop.Sync()
		other.Sync()
		s.wantTexts(other, accepted+"disputed:laptop edited:laptop keep/moved:old repaired:laptop saved:laptop")
	})
}

func TestHostsOfTwoCopiesOfAVAMerge(t *testing.T) {
	mount := func(s sample, host, device string) *cfstest.Mount {
		options := s.cached(host)
		options.Key = s.path("va.key")
		return s.MountVA(s.path(device), options)
	}
	hold(t, "va-copies", func(s sample) {
		s.shell("mkdir device")
		s.run("cfs", "va", "init", "device", "--hosts", "office,home", "--key", "va.key", "--size", "16M")
		office := mount(s, "office", "device")
		office.Shell("for f in both office home; do echo old >$f; done")
		office.Run("va", "disconnect")
		home := mount(s, "home", "device")
		home.Run("va", "replay")
		home.Run("va", "disconnect")
		s.keep(s.path("device"), "copy")
		for m, device := range map[*cfstest.Mount]string{office: "device", home: "copy"} {
			m.Run("va", "connect", s.path(device))
			m.Shell("for f in both " + m.Name + "; do echo " + m.Name + " >$f; done")
			m.Run("va", "disconnect")
		}
		office.Run("va", "connect", s.path("device"))
		office.Shell("echo more >more")
		office.Run("va", "disconnect")
		office.Stop()
		home.Stop()
	}, func(s sample) {
		hosts := []*cfstest.Mount{mount(s, "office", "device"), mount(s, "home", "copy")}
		s.shell("mkdir new")
		for _, m := range hosts {
			m.Run("va", "disconnect")
			m.Run("va", "rebuild", s.path("new"))
			m.Run("va", "disconnect")
		}
		for _, m := range append(hosts, hosts...) {
			m.Run("va", "connect", s.path("new"))
			m.Run("va", "replay")
			m.Run("va", "disconnect")
		}
		for _, m := range hosts {
			s.wantTexts(m, "both.conflict-home:home both:office home:home more:more office:office")
		}
	})
}
