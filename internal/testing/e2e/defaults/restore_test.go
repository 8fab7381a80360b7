package defaults

import (
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// backUp returns a function that serves a restore of the volume as it is now.
func (s *site) backUp() (restore func() *cfstest.Server) {
	s.settle()
	backups := s.NewDir("backups")
	s.server.Run("backup", backups)
	return func() *cfstest.Server {
		restored := s.NewServer()
		restored.Data, restored.Key = filepath.Join(s.NewDir("restored"), "data"), s.server.Key
		_, err := restored.Cfs("restore", backups, "--data", restored.Data)
		cfstest.Check(s.t, err)
		restored.Start()
		return restored
	}
}

func remount(m *cfstest.Mount, to *cfstest.Server) {
	m.Target = to.Addr
	m.Start()
	m.Sync()
}

const listing = "grep -r . . | LC_ALL=C sort"

func (s *site) wantVolume(server *cfstest.Server, want string) {
	s.t.Helper()
	m := s.Mount(server, rig.MountOptions{})
	s.wantOutput(m, listing, want)
	s.wantWords(m.Run("conflicts"), "No conflicts")
}

func TestLookAtABackupLeavesTheLiveVolumeAlone(t *testing.T) {
	s := newSite(t)
	s.a.Shell("for f in deleted edited draft unwanted their-deleted their-edited; do echo old >$f; done")
	restore := s.backUp()
	s.a.Shell("rm deleted; echo new >edited")
	s.b.Shell("rm their-deleted; echo new | tee their-edited their-unread")
	s.settle()
	s.a.Shell("cat their-edited")
	s.a.Run("disconnect")
	s.a.Shell("mv draft final; rm unwanted; echo unsent >unsent")
	s.server.Stop()
	s.a.Stop()

	scratch := restore()
	remount(s.a, scratch)
	s.wantOutput(s.a, "cat their-deleted their-edited", "old old")
	s.a.Stop()
	s.server.Start()
	remount(s.a, s.server)
	s.wantVolume(s.server, "./edited:new ./final:old ./their-edited:new ./their-unread:new ./unsent:unsent")
	if left := s.a.Status().Rejected; len(left) > 0 {
		t.Errorf("it still counts as lost: %v", left)
	}
}

func TestRestoredServerGetsEveryKindOfChangeAgain(t *testing.T) {
	s := newSite(t)
	s.a.Shell("mkdir dir; for f in deleted edited dir/moved saved private; do echo old >$f; done")
	restore := s.backUp()
	s.b.Shell("mkdir -p theirs/inner; echo unread >theirs/unread")
	s.settle()
	s.a.Shell("rm deleted; mv dir folder; mv folder/moved theirs/inner; chmod 600 private; echo gone | tee new brief edited")
	s.a.Sync()
	// The later operations rest on versions that have left the cache.
	s.a.Run("flushobject", s.a.Dir)
	s.a.Shell("echo new | tee new edited t; mv t saved; rm brief; ln new folder/link")
	s.a.Sync()
	s.a.Stop()

	restored := restore()
	remount(s.a, restored)
	s.wantVolume(restored, "./edited:new ./folder/link:new ./new:new ./private:old ./saved:new ./theirs/inner/moved:old")
	s.wantOutput(s.a, "stat -c '%a' private; stat -c %h new", "600 2")
	s.a.Restart()
	s.wantWords(s.a.Run("status"), "LOST", s.a.Path("theirs/unread"))
	s.wantFailure(s.a, []string{"doctor"}, "theirs/unread")
}

func TestRestoreDrawsNoFileFromADevice(t *testing.T) {
	s := newSite(t)
	s.server.Run("volume", "policy", "main", "stationary")
	restore := s.backUp()
	s.b.AwaitStatus("the policy", func(status api.Status) bool { return status.Policy == "stationary" })
	// The server gets only the hash, which is all that a writer needs to know.
	s.b.Shell("echo secret >named")
	s.a.Shell("mkdir ~/device; echo secret >~/device/private")
	_, err := s.a.Cfs("mkindex", "device")
	cfstest.Check(t, err)
	s.a.Run("lka", "+"+s.a.Home+"/device")
	s.settle()
	s.b.Stop()
	s.wantOutput(s.a, "cat named", "secret")
	s.a.Stop()
	restored := restore()
	remount(s.a, restored)
	s.wantOutput(s.Mount(restored, rig.MountOptions{}), "ls", "")
}
