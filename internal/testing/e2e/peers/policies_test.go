package peers

import (
	"errors"
	"io/fs"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func contains(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Fatalf("got %q, want %q in it", got, want)
		}
	}
}

func TestGoldenCopiesAreReportedTakenRetiredAndLost(t *testing.T) {
	c := cfstest.New(t)
	server := c.Serve()
	contains(t, server.Run("volume", "policy", "main"), "shared")
	if _, err := server.Server.Run("volume", "policy", "main", "nomadic"); cfstest.Failure(t, err).Status != 2 {
		t.Fatal(err)
	}
	mount := func(name string) *cfstest.Mount {
		return c.Mount(server, rig.MountOptions{Flags: []string{"--host", name, "--share", anyPort}})
	}
	ana, ben := mount("ana"), mount("ben")
	ana.Shell("echo old >notes")
	ana.Sync()
	server.Run("volume", "policy", "main", "stationary")
	ana.AwaitStatus("the policy", func(s api.Status) bool { return s.Policy == "stationary" })
	ana.Shell("echo taken >taken")
	contains(t, ana.Run("sync"), "only the names of 1 file version (6 B)")
	cfstest.Eventually(t, "taking ana's file", func() bool {
		_, err := ben.Mount.Run("host", "take", "ana")
		return err == nil
	})
	ana.Shell("echo new >notes; echo fresh >fresh")
	ana.Sync()
	ben.Sync()
	ana.Kill()

	if _, err := os.ReadFile(ben.Path("notes")); err == nil {
		t.Fatal("a file was read that no one in reach has")
	}
	contains(t, ben.Run("status"), "notes, which is on the host ana", "Kept here")
	contains(t, ben.Run("host", "list"), "ana", "this mount")
	contains(t, ben.Run("host", "lost", "ana"), "notes: back to @", "fresh: removed")
	ben.Run("host", "retire")
	ben.Stop()
	contains(t, mount("cyd").Shell("grep . *"), "notes:old\ntaken:taken\n")
}

func TestTwoLaptopsShareTheirWorkWithTheServerDown(t *testing.T) {
	s := newSite(t)
	ana, ben := s.mount(nil, "--share", anyPort), s.mount(nil, "--share", anyPort)
	s.awaitPeer(ana)
	s.awaitPeer(ben)
	s.server.Stop()
	ana.Shell("mkdir train; echo one >train/notes")
	cfstest.AwaitContent(t, ben.Path("train/notes"), "one\n")
	ben.Shell("echo two >>train/notes")
	cfstest.AwaitContent(t, ana.Path("train/notes"), "one\ntwo\n", "one\n")
	ana.Kill()
	s.server.Start()
	ben.Sync()
	cfstest.AwaitContent(t, s.mount(nil).Path("train/notes"), "one\ntwo\n", "one\n")
}

// The kernel has every name and page cached, and a program stands deep in the tree.
func TestTheReadAfterARefreshWaitsForTheLog(t *testing.T) {
	c := cfstest.New(t)
	server := c.Serve()
	link := c.Link(server, testbed.Shape{})
	writer, reader := c.Mount(server, rig.MountOptions{}), c.Mount(server, rig.MountOptions{Via: link, Flags: []string{"--follow", "manual"}})
	writer.Shell("mkdir -p a/b; echo old >a/b/f; echo old >a/b/gone")
	writer.Sync()
	reader.Run("refresh", "--wait")
	const look = "; ls; cat f; cat new 2>/dev/null || true"
	reader.Shell("cd a/b" + look)
	writer.Shell("for i in $(seq 300); do echo $i >a/$i; done; cd a/b; echo newer >f; echo new >new; rm gone")
	writer.Sync()
	cfstest.Check(t, link.SetShape(testbed.Shape{Rate: 100 * testbed.Kbps, RoundTrip: 100 * time.Millisecond}))
	if got := reader.Shell("cd a/b; '" + cfstest.Binary(t) + "' refresh" + look); got != "f\nnew\nnewer\nnew\n" {
		t.Errorf("got %q", got)
	}

	// A link that dies first leaves the old state readable.
	writer.Shell("for i in $(seq 300); do echo again $i >a/$i; done")
	writer.Sync()
	reader.Run("refresh")
	link.Close()
	if _, err := os.Stat(reader.Path("a/b/gone")); !errors.Is(err, fs.ErrNotExist) {
		t.Error(err)
	}
	contains(t, reader.Shell("cat a/b/f"), "newer")
}

func TestOldCopyOfACacheIsReportedByTheHostAndByTheServer(t *testing.T) {
	s := newSite(t)
	s.server.Run("volume", "policy", "main", "stationary")
	m, old := s.mount(nil), s.NewDir("old")
	m.Sync()
	m.Stop()
	s.check(os.CopyFS(old, os.DirFS(m.Cache)))
	m.Start()
	m.Shell("echo new >thesis")
	m.Sync()
	m.Stop()
	s.check(errors.Join(os.RemoveAll(m.Cache), os.CopyFS(m.Cache, os.DirFS(old))))
	m.Start()
	m.Sync()
	contains(t, m.Run("status"), "LACKING", "thesis")
	contains(t, m.Run("host", "list"), "1 damaged or missing")
	_, err := m.Mount.Run("host", "retire")
	s.refused(err, "damaged or missing")
	said, err := s.server.Server.Run("check")
	s.refused(err, "damage")
	contains(t, said, "thesis")
}
