package e2e

import (
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/rpc"
)

// wantNoAccess checks that login and both ways of mounting refuse, and leave nothing behind.
func wantNoAccess(o *office, address, key string, parts ...string) {
	o.t.Helper()
	host := o.NewHost()
	for _, args := range [][]string{{"login", address}, {"mount", address, "mnt"}, {"mount", address, "mnt", "--foreground"}} {
		_, err := host.Cfs(append(args, "--key", key)...)
		wantRefusal(o.t, err, 1, parts...)
	}
	wantEqual(o.t, "whether it is mounted", rig.Mounted(filepath.Join(host.Home, "mnt")), false)
	_, err := host.Cfs("mount", address, "mnt")
	wantRefusal(o.t, err, 1, "no key", "cfs login")
}

func TestWrongKeyIsRefused(t *testing.T) {
	o := newOffice(t, nil)
	admin, err := rpc.LoadKey(o.server.Key)
	check(t, err)
	stranger, err := rpc.NewKey("stranger", admin.Server)
	check(t, err)
	keys := o.folder(files{"stranger": string(stranger.Marshal()), "cut": string(admin.Marshal()[:120]), "other": "ssh-ed25519 AAAA\n"})
	for name, want := range map[string]string{"stranger": "does not accept this key", "cut": "cut short", "other": "not a CaravanFS key", "absent": "no such file"} {
		wantNoAccess(o, o.server.Addr, filepath.Join(keys, name), want)
	}
}

func TestDifferentServerAtTheSameAddressIsRefusedAndGetsNoWork(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount()
	goOffline(t, m)
	write(t, m.Path("f"), "private")
	m.Stop()
	o.server.Stop()
	data := o.server.Data
	o.server.Data = o.NewDir("impostor")
	o.server.Start()
	wantNoAccess(o, o.server.Addr, o.server.Key, o.server.Addr, "not the server that the key is for")
	wantRefusal(t, m.Mount.Start(), 1, "not the server that the key is for")

	// Nor may the other server's own key open this cache.
	_, err := m.Cfs("mount", m.Target, m.Dir, "--cache", m.Cache, "--key", filepath.Join(o.server.Data, "admin.key"))
	wantRefusal(t, err, 1, "another --cache")

	o.server.Stop()
	o.server.Data = data
	o.server.Start()
	m.Start()
	m.Sync()
	wantContent(t, o.mount().Path("f"), "private")
}

func TestUnreachableServerIsNamed(t *testing.T) {
	o := newImpatientOffice(t, nil)
	silent := o.Link(o.server, testbed.Shape{})
	silent.Cut()
	_, err := o.NewHost().Cfs("mount", silent.Addr(), "mnt", "--key", o.server.Key)
	wantRefusal(t, err, 1, silent.Addr(), "does not answer")
	o.server.Stop()
	wantNoAccess(o, o.server.Addr, o.server.Key, o.server.Addr, "cannot reach", "cfs serve")
}

func TestWhatIsInUseIsRefusedAndUnharmed(t *testing.T) {
	o := newOffice(t, files{"f": "text"})
	m := o.mount()
	mount := []string{"mount", o.server.Addr, "--key", o.server.Key}
	for want, args := range map[string][]string{
		"the cache is in use":       append(mount[:4:4], "second", "--cache", m.Cache),
		"already mounted":           append(mount[:4:4], m.Dir),
		"must be a folder":          append(mount[:4:4], o.server.Key),
		"hide its own cache":        append(mount[:4:4], "second", "--cache", "second/cache"),
		"no such volume":            {"mount", o.server.Addr + "/absent", "second", "--key", o.server.Key},
		"the data folder is in use": {"serve", "--data", o.server.Data, "--listen", "127.0.0.1:0"},
		"another --listen":          {"serve", "--data", "data", "--listen", o.server.Addr},
		"absent":                    {"serve", "--data", "data", "--listen", "127.0.0.1:0", "--import", "absent"},
		"not in a CaravanFS mount":  {"status", "/"},
	} {
		_, err := m.Cfs(args...)
		wantRefusal(t, err, 1, want)
	}
	wantContent(t, m.Path("f"), "text")
}

func TestMountPointLeftDeadByACrashIsExplainedAndRecovered(t *testing.T) {
	m := newOffice(t, nil).mount()
	goOffline(t, m)
	write(t, m.Path("f"), "kept")
	m.Kill()
	wantRefusal(t, attempt(m, "status"), 1, m.Dir, "died", "mount it again")
	m.Start()
	wantContent(t, m.Path("f"), "kept")
	m.Kill()
	_, err := m.Cfs("unmount", m.Dir)
	check(t, err)
	wantNames(t, m.Dir)
}

func TestWrongUsageExitsWithTwo(t *testing.T) {
	o := newOffice(t, nil)
	host := o.NewHost()
	for line, want := range map[string]string{
		"mnt":                                 "did you mean",
		"serve":                               "--data",
		"login ADDRESS":                       "--key",
		"mount ADDRESS":                       "MOUNTPOINT",
		"mount 127.0.0.1:port mnt":            "HOST:PORT",
		"mount ADDRESS mnt --cache-size 1,5G": "1.5G",
		"mount ADDRESS mnt --cache-size 10":   "at least",
		"sync --timeout soon":                 "--timeout",
		"hoard":                               "add",
		"status --wtach":                      "--wtach",
	} {
		_, err := host.Cfs(strings.Fields(strings.ReplaceAll(line, "ADDRESS", o.server.Addr))...)
		wantRefusal(t, err, 2, want)
	}
}
