package peers

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// addWriter returns the key of a new user.
func (s *site) addWriter(user string) string {
	key := filepath.Join(s.server.Home, user+".key")
	s.server.Run("user", "add", user, "--out", key)
	s.server.Run("acl", "set", "main", user, "write")
	return key
}

func (s *site) mountAs(key, host string, flags ...string) *cfstest.Mount {
	return s.Mount(s.server, rig.MountOptions{Key: key, Name: host, Flags: flags})
}

// device returns an indexed folder with the site's folder a, and the files of a script.
func (s *site) device(m *cfstest.Mount, script string) string {
	dir := s.NewDir("device")
	m.Shell("cd '" + dir + "'; cp -a '" + s.source + "/a' .; " + script)
	_, err := m.Cfs("mkindex", dir)
	s.check(err)
	return dir
}

func TestWriterWhoNamesAHashCannotDrawTheFileFromAnotherUsersDevice(t *testing.T) {
	s := newSite(t)
	s.server.Run("volume", "policy", "main", "stationary")
	anasKey, bensKey := s.addWriter("ana"), s.addWriter("ben")
	ana := s.mountAs(anasKey, "laptop", "--share", anyPort, "--metered")
	device := s.device(ana, "seq 100000 >read; echo diary >hoarded")
	ana.Run("lka", "+"+device)

	// This host leaves the volume with the hashes alone.
	gone := s.mountAs(bensKey, "gone")
	gone.Shell("mkdir in; cp '" + device + "/read' .; cp '" + device + "/hoarded' in/")
	gone.Sync()
	gone.Stop()

	ana.Sync()
	ana.Shell("cmp read '" + device + "/read'")
	ana.Run("hoard", "add", ana.Path("in"))
	ana.Run("hoard", "walk")
	ana.AwaitStatus("the hoard", func(s api.Status) bool { return s.Hoard.Files == 1 && s.Hoard.Missing == 0 })
	s.read(ana, "a")
	ana.Run("check", "--repair")
	ana.Restart()

	ben := s.mountAs(bensKey, "desk", "--metered")
	s.awaitPeer(ben)
	// What the server has too is still worth getting from a neighbour.
	s.readAside(ben, "a")
	for _, name := range []string{"read", "in/hoarded"} {
		if data, err := os.ReadFile(ben.Path(name)); err == nil {
			t.Errorf("a peer has given away %s: %.10q", name, data)
		}
		ben.Run("flushobject", ben.Path(name))
	}
	contains(t, ben.Run("host", "lost", "gone"), "read: removed", "hoarded: removed")
}

func TestGivingUpAHostKeepsWhatThisMountsDevicesHave(t *testing.T) {
	s := newSite(t)
	s.server.Run("volume", "policy", "main", "stationary")
	ana, gone := s.mountAs(s.addWriter("ana"), "laptop"), s.mountAs(s.addWriter("ben"), "gone")
	device := s.device(ana, "seq 100000 >large; echo monday >edited")
	gone.Shell("cp '" + device + "/large' '" + device + "/edited' .")
	gone.Sync()
	gone.Shell("echo tuesday >edited")
	gone.Sync()
	gone.Stop()
	ana.Run("lka", "+"+device)
	planned := ana.Run("host", "lost", "gone", "--dry-run")
	contains(t, planned, "large: kept", "edited as of @", "Nothing has been changed")

	s.check(os.Rename(device, device+" away"))
	cfstest.Eventually(t, "the device to go", func() bool { return strings.Contains(ana.Run("lka"), "absent") })
	_, err := ana.Mount.Run("host", "lost", "gone")
	s.refused(err, "plug it in")
	s.check(os.Rename(device+" away", device))
	ana.Run("lka", "+"+device)

	contains(t, ana.Run("host", "lost", "gone"), "large: kept", "edited: back to @")
	s.mount(nil).Shell("cmp large '" + device + "/large'; cmp edited '" + device + "/edited'")
}
