package formats

import (
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// cached mounts with a cache in the sample.
func (s sample) cached(host string) rig.MountOptions {
	return rig.MountOptions{Name: host, Cache: s.path(host)}
}

func TestCrashedCacheDeliversItsPendingWork(t *testing.T) {
	hold(t, "cache", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		m := s.Mount(server, s.cached("laptop"))
		m.Shell(furnish)
		m.Run("hoard", "add", m.Path("src"))
		s.shell("mkdir device; echo other >device/other")
		m.Run("lka", "+"+s.path("device"))
		m.Sync()
		m.Restart()
		m.Sync()
		server.Stop()
		m.Shell("echo offline >new; echo 100001 >>src/deep/figures; mv src/note empty; rm link; chmod 600 holes; sync new holes")
		s.noteTree("offline.txt", m.Dir)
		m.Kill()
	}, func(s sample) {
		server := s.serve("data", "data/admin.key")
		options := s.cached("laptop")
		options.Via = s.Link(server, testbed.Shape{})
		options.Via.Cut()
		m := s.Mount(server, options)
		if s.wantTree("offline.txt", m.Dir); m.Status().Pending == 0 {
			s.t.Error("nothing is pending")
		}
		s.wantWords(m.Run("hoard", "list"), "src")
		s.wantWords(m.Run("lka", "--list"), "device")
		m.Run("check")
		options.Via.Restore()
		m.Sync()
		s.wantTree("offline.txt", s.Mount(server, rig.MountOptions{}).Dir)
	})
}

func TestGoldenCopiesAndAForkOpenWhole(t *testing.T) {
	hold(t, "golden", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		server.Run("volume", "policy", "main", "stationary")
		m := s.Mount(server, s.cached("desk"))
		m.Shell(furnish)
		m.Sync()
		m.Run("fork")
		m.Shell("echo forked >>src/note")
		s.noteTree("fork.txt", m.Dir)
		m.Stop()
		server.Stop()
	}, func(s sample) {
		server := s.serve("data", "data/admin.key")
		m := s.Mount(server, s.cached("desk"))
		if status := m.Status(); !status.Forked || status.Golden.Files == 0 {
			s.t.Errorf("the fork or the golden copies are gone: %+v", status)
		}
		m.Run("merge")
		s.wantWords(m.Run("host", "list"), "desk")
		m.Run("host", "retire")
		s.wantTree("fork.txt", s.Mount(server, rig.MountOptions{}).Dir)
	})
}

func TestVAWithItsKeyAndAReplicaOpensWhole(t *testing.T) {
	mount := func(s sample, host string) *cfstest.Mount {
		options := s.cached(host)
		options.Key = s.path("va.key")
		return s.MountVA(s.path("device"), options)
	}
	hold(t, "va", func(s sample) {
		s.shell("mkdir device")
		s.run("cfs", "va", "init", "device", "--hosts", "office,home", "--key", "va.key", "--size", "16M")
		m := mount(s, "office")
		m.Shell(furnish)
		m.Run("va", "disconnect")
		s.noteTree("recorded.txt", m.Dir)
		m.Shell("echo unrecorded >>src/note")
		s.noteTree("later.txt", m.Dir)
		m.Stop()
	}, func(s sample) {
		s.run("cfs", "check", "device", "--key", "va.key")
		home := mount(s, "home")
		s.wantTree("recorded.txt", home.Dir)
		home.Run("va", "disconnect")
		office := mount(s, "office")
		s.wantTree("later.txt", office.Dir)
		office.Sync()
		office.Run("va", "disconnect")
		home.Run("va", "connect")
		s.wantTree("later.txt", home.Dir)
	})
}

func TestIndexAndCarryRecordOpenWhole(t *testing.T) {
	hold(t, "device", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		m := s.Mount(server, rig.MountOptions{})
		m.Shell("mkdir src; yes | head -c 600000 >src/figures; echo hello >src/note")
		m.Sync()
		s.run("cfs", "carry", m.Path("src"), "key")
		s.shell("mkdir other; yes | head -c 600000 >other/renamed")
		s.run("cfs", "mkindex", "other")
		m.Stop()
		server.Stop()
	}, func(s sample) {
		m := s.Mount(s.serve("data", "data/admin.key"), rig.MountOptions{})
		s.wantWords(m.Run("lka", "+"+s.path("other"), "--list", "--json"), `"kind":"index"`, `"entries":1`)
		// Offline, the bytes can come only from the device.
		m.Shell("ls -l src")
		m.Run("disconnect")
		m.Shell("yes | head -c 600000 | cmp - src/figures")
		m.Run("reconnect")
		// Without its record, an edit on the key would be a conflict.
		s.shell("echo edited >key/note")
		s.run("cfs", "carry", m.Path("src"), "key", "--back")
		if m.Sync(); m.Shell("cat src/note") != "edited\n" || m.Status().Conflicts > 0 {
			s.t.Error("the key's edit did not replace the file")
		}
	})
}

func TestSuspendedVMResumes(t *testing.T) {
	cfstest.Need(t, qemu.Program)
	hold(t, "vm", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		m := s.Mount(server, rig.MountOptions{Name: "desk"})
		// A boot sector that halts.
		s.note("halt.raw", "\xf4\xeb\xfd"+strings.Repeat("\x00", 507)+"\x55\xaa"+strings.Repeat("\x00", 1<<20-512))
		s.run("cfs", "vm", "create", m.Path("vm"), "--disk", "halt.raw", "--memory", "16M", "--no-kvm")
		s.run("cfs", "vm", "resume", m.Path("vm"))
		s.run("cfs", "vm", "suspend", m.Path("vm"))
		m.Sync()
		m.Stop()
		server.Stop()
	}, func(s sample) {
		m := s.Mount(s.serve("data", "data/admin.key"), rig.MountOptions{Name: "laptop"})
		s.wantWords(s.run("cfs", "vm", "history", m.Path("vm")), "created", "suspended", "desk")
		s.wantWords(s.run("cfs", "vm", "resume", m.Path("vm"), "--json"), `"booted":false`)
		s.run("cfs", "vm", "suspend", m.Path("vm"))
	})
}

func TestTraceReplays(t *testing.T) {
	hold(t, "trace", func(s sample) {
		m := s.Mount(s.Serve(), rig.MountOptions{})
		m.Shell(furnish)
		s.run("cfs", "trace", "record", "work.trace", "--mount", m.Dir, "--", "sh", "-ec",
			`cd "$0"; ls -lR; cp src/deep/figures copy; mv copy src; ln -s copy src/pointer; mkdir new; chmod 700 new; rmdir empty; rm tool`, m.Dir)
	}, func(s sample) {
		s.run("cfs", "trace", "prepare", "work.trace", "tree")
		s.run("cfs", "trace", "replay", "work.trace", "tree")
		s.shell(`cd tree; test "$(wc -c <src/pointer)" = 600000; test -d new; test ! -e empty; test ! -e tool`)
	})
}
