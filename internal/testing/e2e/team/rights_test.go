package team

import (
	"crypto/rand"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func (s *site) setRight(m *cfstest.Mount, user string, right access.Right) {
	s.t.Helper()
	s.server.Run("acl", "set", "main", user, right.String())
	m.AwaitStatus("the new right", func(s api.Status) bool { return s.Right == right && s.Connected })
}

func TestMountFollowsItsUsersRight(t *testing.T) {
	s := newSite(t)
	m := s.mountAs("ana", "list")
	if info, err := os.Stat(m.Path("docs/report")); err != nil || info.Size() != int64(len("the report\n")) {
		t.Fatalf("got %v, %v", info, err)
	}
	_, err := os.ReadFile(m.Path("docs/report"))
	s.wantErrno("reading with list", err, syscall.EACCES)

	s.setRight(m, "ana", access.MayRead)
	m.Sync()
	s.wantContent(m.Dir, "docs/report", "the report\n")
	s.wantErrno("writing with read", os.WriteFile(m.Path("plan"), nil, 0), syscall.EROFS)

	s.setRight(m, "ana", access.MayWrite)
	s.wantText(m.Run("status"), "mount again")
	m.Restart()
	s.write(m.Path("plan"), "ana's plan")
	m.Sync()

	s.setRight(m, "ana", access.MayList)
	_, err = os.ReadFile(m.Path("docs/report"))
	s.wantErrno("reading what is cached with list", err, syscall.EACCES)
	for what, err := range map[string]error{
		"creating": os.WriteFile(m.Path("new"), nil, 0o644), "removing": os.Remove(m.Path("plan")), "renaming": os.Rename(m.Path("plan"), m.Path("b")),
		"truncating": os.Truncate(m.Path("plan"), 0), "making a folder": os.Mkdir(m.Path("d"), 0o755), "setting a mode": os.Chmod(m.Path("plan"), 0),
	} {
		s.wantErrno(what, err, syscall.EROFS)
	}
	if status := m.Status(); status.Pending > 0 || status.Problem != "" {
		t.Errorf("got %+v", status)
	}
}

func TestWorkOutlivesTheLossOfARightAndOfTheKey(t *testing.T) {
	s := newSite(t)
	m := s.mountAs("ana", "write")
	s.wantContent(m.Dir, "plan", "the plan\n")
	m.Run("disconnect")
	s.write(m.Path("offline"), "written offline")
	open, err := os.OpenFile(m.Path("plan"), os.O_WRONLY|os.O_APPEND, 0)
	cfstest.Check(t, err)
	s.server.Run("acl", "set", "main", "ana", "list")
	m.Run("reconnect")
	_, err = open.WriteString("and more")
	cfstest.Check(t, err)
	cfstest.Check(t, open.Close())
	wantWork := func(dir string) {
		t.Helper()
		s.wantContent(dir, "offline", "written offline")
		s.wantContent(dir, "plan", "the plan\nand more")
	}
	m.AwaitStatus("the refusal", refused)
	s.wantText(m.Run("status"), "REFUSED", "2 changes", "may only list")
	wantWork(m.Dir)

	s.server.Run("user", "revoke", "ana")
	m.AwaitStatus("the revocation", func(s api.Status) bool { return s.Refused && !s.Connected })
	_, err = m.Mount.Run("sync", "--timeout", "100ms")
	s.wantRefusal(err, 1, "revoked")
	m.Restart()
	wantWork(s.saved(m))

	m.Key = filepath.Join(m.Home, "new.key")
	s.server.Run("user", "add", "ana", "--out", m.Key)
	s.server.Run("acl", "set", "main", "ana", "write")
	m.Restart()
	m.Sync()
	exported := s.NewDir("export")
	s.server.Run("volume", "export", "main", exported)
	wantWork(exported)
}

func TestWorkOverTheQuotaWaitsForRoom(t *testing.T) {
	s := newSite(t)
	s.server.Run("volume", "quota", "main", "300k")
	m, large := s.Mount(s.server, rig.MountOptions{}), make([]byte, 600<<10)
	_, _ = rand.Read(large)
	s.write(m.Path("small"), "fits")
	m.Sync()
	s.write(m.Path("large"), string(large))
	s.wantText(m.AwaitStatus("the refusal", refused).Problem, "large", "quota")
	s.wantContent(s.saved(m), "large", string(large))

	// Deleting the file lets later work go, and has cost none of the quota.
	s.write(m.Path("later"), string(large[:200<<10]))
	cfstest.Check(t, os.Remove(m.Path("large")))
	m.Sync()

	s.write(m.Path("large"), string(large))
	m.AwaitStatus("the refusal", refused)
	s.server.Run("volume", "quota", "main", "2M")
	m.AwaitStatus("the upload", func(s api.Status) bool { return s.Pending == 0 && !s.Refused })
}

func TestWorkOutlivesItsVolume(t *testing.T) {
	s := newSite(t)
	m := s.Mount(s.server, rig.MountOptions{})
	s.server.Run("volume", "policy", "main", "stationary")
	m.AwaitStatus("the policy", func(s api.Status) bool { return s.Policy == "stationary" })
	s.write(m.Path("kept"), "only its name has gone")
	m.Sync()
	m.Run("disconnect")
	s.write(m.Path("pending"), "nothing has gone")
	m.Stop()
	s.server.Run("volume", "delete", "main", "--force")
	s.server.Run("volume", "create", "main")
	m.Start()
	s.wantText(m.AwaitStatus("the refusal", refused).Problem, "has been deleted")
	saved := s.saved(m)
	s.wantContent(saved, "kept", "only its name has gone")
	s.wantContent(saved, "pending", "nothing has gone")
	s.wantText(s.server.Run("volume", "export", "main", s.NewDir("export")), "0 items")
}
