package peers

import (
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/need"
	"github.com/caravanfs/caravanfs/lookaside/peer"
	"github.com/caravanfs/caravanfs/testbed"
	"github.com/caravanfs/caravanfs/testbed/cfstest"
)

const anyPort = "127.0.0.1:0"

func (s *site) peers(m *cfstest.Mount) peer.Report {
	s.Helper()
	report, err := m.Peers()
	s.check(err)
	return report
}

// await returns a mount's only peer once that is in a state.
func (s *site) await(m *cfstest.Mount, state peer.State) (p peer.Stats) {
	s.Helper()
	cfstest.Eventually(s.T, "a peer that is "+string(state), func() bool {
		if peers := s.peers(m).Peers; len(peers) == 1 {
			p = peers[0]
		}
		time.Sleep(100 * time.Millisecond)
		return p.State == state
	})
	return p
}

func TestPeerFoundThroughTheServerServesUntilItFreezes(t *testing.T) {
	s := newSite(t)
	reader := s.mount(nil)
	sharer := s.mount(nil, "--share", anyPort)
	s.read(sharer, ".")
	if p := s.await(reader, peer.Ready); !p.Own || p.Host != sharer.Name || !slices.Equal(p.FoundBy, []string{"server"}) {
		t.Errorf("got %+v", p)
	}
	s.readAside(reader, "a")
	if table := reader.Run("peers"); !strings.Contains(table, s.peers(sharer).Sharing) || s.peers(reader).Peers[0].Hits < 7 {
		t.Errorf("got %s", table)
	}
	s.check(sharer.Signal(syscall.SIGSTOP))
	reader.Run("flushobject", reader.Dir)
	s.read(reader, "a")
	if p := s.peers(reader).Peers; len(p) > 0 && p[0].State == peer.Ready {
		t.Errorf("got %+v", p)
	}
}

func TestNamedPeerRelaysForAHostThatCannotReachTheServer(t *testing.T) {
	s := newSite(t)
	link := s.Link(s.server, testbed.Shape{})
	reader := s.mount(link)
	reader.Shell("ls -R >/dev/null")
	relay := s.Mount(s.server, testbed.MountOptions{Flags: []string{"--share", anyPort, "--advertise", "none"}})
	source := "peer://" + s.peers(relay).Sharing
	if got := s.peers(reader).Peers; len(got) > 0 {
		t.Errorf("the server gave away %+v", got)
	}
	reader.Run("lka", "+"+source)
	link.Close()
	reader.Restart()
	s.readAside(reader, "a")
	if report, list := s.peers(reader), reader.Run("lka"); report.Relay != relay.Name || !strings.Contains(list, source+"  peer  ready") {
		t.Errorf("got %+v and %s", report, list)
	}

	_, err := relay.Mount.Run("lka", "+"+source)
	s.refused(err, "this mount itself")
	relay.Kill()
	reader.Run("flushobject", reader.Dir)
	if _, err := os.ReadFile(reader.Path("c/100% file 0")); err == nil {
		t.Error("a file was read that no one in reach has")
	}
	reader.Run("lka", "-"+source)
	if got := s.peers(reader).Peers; len(got) > 0 {
		t.Errorf("got %+v", got)
	}
	for address, want := range map[string]string{source: "--share", "peer://" + s.server.Addr: "not a peer", "peer://127.0.0.1": "write peer://HOST:PORT"} {
		_, err := reader.Mount.Run("lka", "+"+address)
		s.refused(err, want)
	}
}

func TestPeersFindEachOtherByMDNSWithNoServer(t *testing.T) {
	need.Root(t)
	cfstest.Need(t, "ip", "unshare", "nsenter")
	s := newSite(t)
	sharer, reader := s.mount(nil), s.mount(nil)
	s.read(sharer, "a")
	reader.Shell("ls -R >/dev/null")
	ends, err := s.Cable()
	s.check(err)
	for i, m := range []*cfstest.Mount{sharer, reader} {
		m.Stop()
		m.Network, m.Flags = ends[i], append(m.Flags, "--discover", "--share", ":7422")
		m.Start()
	}
	if p := s.await(reader, peer.Ready); p.Address != ends[0].IP+":7422" || !slices.Equal(p.FoundBy, []string{"mdns"}) {
		t.Errorf("got %+v", p)
	}
	s.readAside(reader, "a")
}

func TestBadSharingFlagsAreRefused(t *testing.T) {
	s := newSite(t)
	host := s.NewHost()
	for flags, want := range map[string]string{
		"--share 7422": "write HOST:PORT", "--share " + s.server.Addr: "choose another --share",
		"--advertise none": "needs --share", "--share " + anyPort + " --advertise 127.0.0.1": "write --advertise",
	} {
		_, err := host.Cfs(append([]string{"mount", s.server.Addr, host.Home + "/mnt", "--key", s.server.Key}, strings.Fields(flags)...)...)
		s.refused(err, want)
	}
}
