package peers

import (
	"crypto/ed25519"
	"errors"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
	"github.com/caravanfs/caravanfs/rpc"
)

const anyPort = "127.0.0.1:0"

// peers asks the daemon itself, since some waits would otherwise start hundreds of processes.
func (s *site) peers(m *cfstest.Mount) peer.Report {
	s.Helper()
	c, _, err := client.Find(m.Dir)
	s.check(err)
	report, err := control.Peers(s.Context(), c)
	s.check(err)
	return report
}

func (s *site) awaitReport(m *cfstest.Mount, what string, done func(peer.Report) bool) (report peer.Report) {
	s.Helper()
	cfstest.Eventually(s.T, what, func() bool {
		report = s.peers(m)
		return done(report)
	})
	return report
}

// awaitPeer returns a mount's only peer once that is ready.
func (s *site) awaitPeer(m *cfstest.Mount) peer.Stats {
	s.Helper()
	return s.awaitReport(m, "a peer", func(r peer.Report) bool { return len(r.Peers) == 1 && r.Peers[0].State == peer.Ready }).Peers[0]
}

func TestPeerFoundThroughTheServerServesUntilItFreezes(t *testing.T) {
	s := newSite(t)
	reader := s.mount(nil)
	sharer := s.mount(nil, "--share", anyPort)
	s.read(sharer, ".")
	if p := s.awaitPeer(reader); !p.Own || p.Host != sharer.Name || !slices.Equal(p.FoundBy, []string{"server"}) {
		t.Errorf("got %+v", p)
	}
	s.readAside(reader, "a")
	shared, err := sharer.Peers()
	s.check(err)
	if table := reader.Run("peers"); !strings.Contains(table, shared.Sharing) || shared.BytesServed < folderSize/2 || s.peers(reader).Peers[0].Hits == 0 {
		t.Errorf("got %+v and %s", shared, table)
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
	relay := s.Mount(s.server, rig.MountOptions{Flags: []string{"--share", anyPort, "--advertise", "none"}})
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

func TestServerIsAskedThroughAPeerOnlyWhileThatIsFaster(t *testing.T) {
	s := newSite(t)
	slow := testbed.Shape{Rate: 300 * testbed.Kbps, RoundTrip: 200 * time.Millisecond}
	relay := s.Mount(s.server, rig.MountOptions{Flags: []string{"--share", anyPort, "--advertise", "none"}})
	reader := s.Mount(s.server, rig.MountOptions{Via: s.Link(s.server, slow)})
	toRelay, err := s.Cluster.Cluster.Link(s.peers(relay).Sharing, testbed.Shape{})
	s.check(err)
	reader.Run("lka", "+peer://"+toRelay.Addr())
	s.awaitReport(reader, "a relay", func(r peer.Report) bool { return r.Relay == relay.Name && r.Peers[0].Rate > 0 })
	s.readAside(reader, "a")
	s.check(toRelay.SetShape(testbed.Shape{Rate: slow.Rate / 3, RoundTrip: 2 * slow.RoundTrip}))
	s.awaitReport(reader, "the direct way", func(r peer.Report) bool { return r.Relay == "" })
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
	if p := s.awaitPeer(reader); p.Address != ends[0].IP+":7422" || !slices.Equal(p.FoundBy, []string{"mdns"}) {
		t.Errorf("got %+v", p)
	}
	s.readAside(reader, "a")
}

func TestBadSharingFlagsAreRefused(t *testing.T) {
	s := &site{T: t, Cluster: cfstest.New(t)}
	host := s.NewHost()
	taken, err := net.Listen("tcp", anyPort)
	s.check(err)
	defer func() { s.check(taken.Close()) }()
	key, err := rpc.NewKey("ana", make([]byte, ed25519.PublicKeySize))
	s.check(errors.Join(err, key.Save(host.Home+"/key")))
	for flags, want := range map[string]string{
		"--share 7422": "write HOST:PORT", "--share " + taken.Addr().String(): "choose another --share",
		"--advertise none": "needs --share", "--share " + anyPort + " --advertise 127.0.0.1": "write --advertise",
	} {
		_, err := host.Cfs(append([]string{"mount", taken.Addr().String(), "mnt", "--key", "key"}, strings.Fields(flags)...)...)
		s.refused(err, want)
	}
}
