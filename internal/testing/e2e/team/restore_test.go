package team

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// backUp returns a function that puts the server back to now.
func backUp(t *testing.T, c *cfstest.Cluster, s *cfstest.Server) (restore func()) {
	backups := c.NewDir("backups")
	s.Run("backup", backups)
	return func() {
		s.Stop()
		s.Data = filepath.Join(c.NewDir("restored"), "data")
		_, err := s.Cfs("restore", backups, "--data", s.Data)
		cfstest.Check(t, err)
		s.Start()
	}
}

func TestWorkWaitsIfARestoreTakesAwayTheRightToWrite(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s := c.Serve()
	key := filepath.Join(s.Home, "ana.key")
	s.Run("user", "add", "ana", "--out", key)
	s.Run("acl", "set", "main", "ana", "read")
	restore := backUp(t, c, s)
	s.Run("acl", "set", "main", "ana", "write")
	ana := c.Mount(s, rig.MountOptions{Key: key})
	ana.Shell("mkdir new; echo only copy >new/file")
	ana.Sync()
	restore()
	s.Run("user", "resume", "ana")
	ana.AwaitStatus("the work to be pending again", func(s api.Status) bool { return s.Pending > 0 })
	s.Run("acl", "set", "main", "ana", "write")
	ana.Sync()
	if got := c.Mount(s, rig.MountOptions{}).Shell("cat new/file"); got != "only copy\n" {
		t.Errorf("got %q", got)
	}
}

func TestHostNamesAFileThatARestoreLostAndThatItCannotGiveBack(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s, folder := c.Serve(), c.NewDir("folder")
	restore := backUp(t, c, s)
	cfstest.Check(t, os.WriteFile(filepath.Join(folder, "report"), []byte("text"), 0o644))
	s.Run("volume", "import", "main", folder)
	m := c.Mount(s, rig.MountOptions{Flags: []string{"--metered"}})
	m.Shell("ls -l")
	restore()
	m.Sync()
	if status := m.Run("status"); !strings.Contains(status, "LOST       "+m.Path("report")) {
		t.Errorf("the status has only:\n%s", status)
	}
}

func TestImportNoticesARestoreAlsoOnceItsStateHasBeenCollected(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s, folder, plain := c.Serve(), c.NewDir("folder"), c.NewDir("plain")
	restore := backUp(t, c, s)
	cfstest.Check(t, os.WriteFile(filepath.Join(folder, "imported"), []byte("text"), 0o644))
	s.Run("volume", "import", "main", folder)
	restore()
	m := c.Mount(s, rig.MountOptions{})
	for range 4 {
		m.Shell("echo more >>other")
		m.Sync()
	}
	m.Stop()
	s.Run("pin", "release", "main", m.Name)
	s.Run("gc", "--keep", "0")
	s.Run("volume", "import", "main", folder)
	s.Run("volume", "export", "main", plain)
	_, err := os.Stat(filepath.Join(plain, "imported"))
	cfstest.Check(t, err)
}

func TestExportFollowsNoLinkCalledLostAndFound(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	folder, plain, outside := c.NewDir("folder"), c.NewDir("plain"), c.NewDir("outside")
	cfstest.Check(t, os.Mkdir(filepath.Join(folder, "lost+found"), 0o700))
	cfstest.Check(t, os.Symlink(outside, filepath.Join(plain, "lost+found")))
	_, err := c.Serve("--import", folder).Server.Run("volume", "export", "main", plain)
	if info, _ := os.Stat(outside); err == nil || info.Mode().Perm() == 0o700 {
		t.Errorf("got %v, and the folder outside has the mode %v", err, info.Mode())
	}
}
