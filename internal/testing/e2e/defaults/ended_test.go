package defaults

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func (s *site) mountAsBob() *cfstest.Mount {
	key := filepath.Join(s.server.Home, "bob.key")
	s.server.Run("volume", "create", "photos")
	s.server.Run("user", "add", "bob", "--out", key)
	s.server.Run("acl", "set", "photos", "bob", "write")
	return s.Mount(s.server, rig.MountOptions{Key: key, Volume: "photos"})
}

func refused(status api.Status) bool { return status.Refused }

func TestMoveIntoAnEndedMountKeepsItsSource(t *testing.T) {
	t.Parallel()
	for name, ending := range map[string][]string{
		"key":    {"user", "revoke", "bob"},
		"right":  {"acl", "set", "photos", "bob", "none"},
		"volume": {"volume", "delete", "photos", "--force"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			bob := s.mountAsBob()
			open, err := os.Create(bob.Path("half-copied"))
			cfstest.Check(t, err)
			s.server.Run(ending...)
			bob.AwaitStatus("the refusal", refused)
			_, err = open.WriteString("kept")
			if errClose := open.Close(); err != nil || !errors.Is(errClose, syscall.EROFS) {
				t.Errorf("write gave %v, and close %v", err, errClose)
			}
			const move = "echo only >~/photo; ! mv ~/photo . && ! mkdir d && cat ~/photo half-copied"
			s.wantOutput(bob, move, "only kept")
			// The cache remembers, also with no server to ask.
			s.server.Stop()
			bob.Restart()
			s.wantOutput(bob, move, "only kept")
			s.wantWords(bob.Run("status"), "ENDED")
		})
	}
}

func TestMountTakesWorkWhileSuspendedAndOnceItsRightIsBack(t *testing.T) {
	s := newSite(t)
	bob := s.mountAsBob()
	s.server.Restart("--suspend-users")
	bob.AwaitStatus("the refusal", refused)
	bob.Shell("echo suspended >f")
	s.server.Run("acl", "set", "photos", "bob", "none")
	s.server.Run("user", "resume", "bob")
	bob.AwaitStatus("the end", func(status api.Status) bool { return status.Ended })
	s.server.Run("acl", "set", "photos", "bob", "write")
	bob.Sync()
	bob.Shell("echo back >>f")
	bob.Sync()
	s.wantOutput(s.Mount(s.server, rig.MountOptions{Volume: "photos"}), "cat f", "suspended back")
}

func TestStrongCloseWaitsForAnEmptyFile(t *testing.T) {
	s := newSite(t)
	s.a.Shell("echo long text | tee emptied cut")
	s.a.Sync()
	for _, script := range []string{": >emptied", "truncate -s 0 cut", ": >new"} {
		// A close that did not wait would return long before its change had crossed this link.
		slow := s.Link(s.server, testbed.Shape{RoundTrip: 200 * time.Millisecond})
		m := s.Mount(s.server, rig.MountOptions{Via: slow})
		m.Run("strong")
		m.Shell(script)
		slow.Close()
		m.Kill()
	}
	s.b.Sync()
	s.wantOutput(s.b, "wc -c *", "0 cut 0 emptied 0 new 0 total")
}
