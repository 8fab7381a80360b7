package vm

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestFolderCannotMakeTheHostRunOrOpenAnything(t *testing.T) {
	s := newSite(t)
	a := s.withCounter("alpha", smallDisk)
	a.resume()
	a.suspend()
	version, outside := a.history()[1].Folder, s.NewDir("outside")
	private := counterImage(t, outside, smallDisk)
	settings, manifest := filepath.Join(a.dir, "cfs-vm.json"), filepath.Join(version, "manifest.json")

	for _, c := range []struct{ file, old, new, said string }{
		{settings, `"cpus"`, `"qemu": "/bin/sh", "cpus"`, `unknown field "qemu"`},
		{settings, `"cpus": 1`, `"cpus": "1,maxcpus=2"`, `"cpus" cannot be a JSON string`},
		{settings, `"version": 1`, `"version": 2`, "newer version (2); upgrade"},
		{manifest, `-7.2"`, `-7.2,firmware=` + private + `"`, "the board must be"},
	} {
		sound, err := os.ReadFile(c.file)
		cfstest.Check(t, err)
		a.write(c.file, strings.Replace(string(sound), c.old, c.new, 1))
		a.refuses(1, c.said, "resume", "--boot")
		a.write(c.file, string(sound))
	}

	link := func(target string) func(string) error {
		return func(name string) error { return os.Symlink(target, name) }
	}
	for _, c := range []struct {
		name string
		make func(string) error
		said string
	}{
		{version + "/disk", link(private), "only plain files"},
		{version + "/disk", func(name string) error { return syscall.Mkfifo(name, 0o600) }, "only plain files"},
		{a.dir + "/kernel", link(private), "only plain files"},
		{a.dir + "/work", link(outside), "escapes"},
		{a.dir + "/versions", link(outside), "escapes"},
	} {
		moved := os.Rename(c.name, a.Path("sound")) == nil
		cfstest.Check(t, c.make(c.name))
		a.refuses(1, c.said, "resume", "--boot")
		if cfstest.Check(t, os.Remove(c.name)); moved {
			cfstest.Check(t, os.Rename(a.Path("sound"), c.name))
		}
	}
	if entries, _ := os.ReadDir(outside); len(entries) != 1 {
		t.Errorf("the folder outside has %v", entries)
	}
	a.resume()
	a.expect("+", "1")
	a.suspend()

	if !qemu.HasKVM() {
		manifest = filepath.Join(a.history()[2].Folder, "manifest.json")
		emulated, err := os.ReadFile(manifest)
		cfstest.Check(t, err)
		a.write(manifest, strings.Replace(string(emulated), `"kvm": false`, `"kvm": true`, 1))
		a.refuses(1, "suspended under KVM", "resume")
	}
}

func TestCreateTakesQcow2AndRefusesWhatItCannotUse(t *testing.T) {
	s := newSite(t)
	cfstest.Need(t, "qemu-img")
	a := s.host("alpha")
	raw := counterImage(t, a.Home, smallDisk)
	for _, args := range [][]string{
		{"convert", "-O", "qcow2", raw, "plain.qcow2"}, {"convert", "-O", "vdi", raw, "other.vdi"},
		{"create", "-f", "qcow2", "-F", "raw", "-b", raw, "backed.qcow2"},
	} {
		_, err := a.Output(a.Command("qemu-img", args...))
		cfstest.Check(t, err)
	}
	a.refuses(2, "--disk IMAGE and --memory", "create", "--disk", raw)
	a.refuses(2, "such as 512M", "create", "--disk", raw, "--memory", "512")
	a.refuses(2, "need --kernel", "create", "--disk", raw, "--memory", "16M", "--append", "quiet")
	a.refuses(1, "no such file", "create", "--disk", "missing", "--memory", "16M")
	a.refuses(1, "qemu-img convert", "create", "--disk", "other.vdi", "--memory", "16M")
	a.refuses(1, "another file", "create", "--disk", "backed.qcow2", "--memory", "16M")
	a.refuses(1, "no VM there", "resume")
	if left, _ := os.ReadDir(a.Dir); len(left) > 0 {
		t.Fatalf("the failures left %v", left)
	}

	a.vm("create", "--disk", "plain.qcow2", "--memory", "0.02 GB", "--cpus", "2")
	a.refuses(1, "not empty", "create", "--disk", raw, "--memory", "16M")
	a.refuses(1, `no version "7"`, "rollback", "7")
	a.resume()
	a.expect("+", "1")
	if a.suspend(); a.history()[1].Memory != 21<<20 || a.state() != vm.StateSuspended {
		t.Errorf("%+v", a.history())
	}
}
