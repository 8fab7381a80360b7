package e2e

import (
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestCopiedTreeIsIdenticalOnASecondHostAlsoAfterEverythingRestarts(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	source := o.folder(project())
	a.Shell("ln -s src/a " + source + "/link; chmod 700 " + source + "/data; cp -a " + source + "/. .")
	settle(t, a, b)
	cfstest.SameTrees(t, source, b.Dir)
	a.Stop()
	b.Stop()
	o.server.Restart()
	a.Start()
	b.Start()
	for _, m := range []*cfstest.Mount{a, b, o.mount()} {
		cfstest.SameTrees(t, source, m.Dir)
	}
}

func TestImportingAgainNeverUndoesWork(t *testing.T) {
	o := newOffice(t, files{"edited": "0", "removed": "0", "moved": "0", "both": "0", "theirs": "0", "dropped": "0"})
	m := o.mount()
	m.Shell("printf mine > edited; rm removed; mv moved renamed; printf mine > both; printf mine > added")
	m.Sync()
	work := files{"edited": "mine", "renamed": "0", "both": "mine", "added": "mine", "theirs": "0", "dropped": "0"}
	o.server.Restart("--import", o.source)
	m.Sync()
	wantFiles(t, work, m)

	files{"both": "folder's", "theirs": "folder's", "new": "folder's"}.writeTo(t, o.source)
	check(t, os.Remove(filepath.Join(o.source, "dropped")))
	o.server.Restart("--import", o.source)
	m.Sync()
	delete(work, "dropped")
	conflictCopy := conflictTime.ReplaceAllString(onlyConflict(t, m).Copy, "")
	wantFiles(t, work.with(files{"theirs": "folder's", "new": "folder's", conflictCopy: "folder's"}), m)
}

func TestLoginThenMountLeavesADaemonThatCommandsFindAndUnmountEnds(t *testing.T) {
	o := newOffice(t, files{"dir/f": "text"})
	host := o.NewHost()
	point := filepath.Join(host.Home, "my work")
	run := func(dir string, args ...string) string {
		cmd := host.Command("cfs", args...)
		cmd.Dir = dir
		said, err := host.Output(cmd)
		check(t, err)
		return said
	}
	wantText(t, run(host.Home, "login", o.server.Addr, "--key", o.server.Key), "Logged in", "admin")
	run(host.Home, "mount", o.server.Addr, "my work")
	wantContent(t, point+"/dir/f", "text")
	wantText(t, run(point+"/dir", "status"), point, "connected", filepath.Join(host.Home, ".state"))
	run("/", "disconnect", point+"/dir/f")
	write(t, point+"/new", "kept")
	wantText(t, run(host.Home, "unmount", "my work/"), "Still pending")
	wantNames(t, point)

	// At once, since unmount has waited for the daemon to let go of the cache.
	run(host.Home, "mount", o.server.Addr+"/main", point)
	run(point, "sync")
	wantText(t, run("/", "unmount", point), "Nothing is pending")
	wantContent(t, o.mount().Path("new"), "kept")
}

func TestMountInUseIsNotUnmounted(t *testing.T) {
	m := newOffice(t, files{"f": "text"}).mount()
	f := open(t, m.Path("f"), os.O_RDONLY)
	_, err := m.Cfs("unmount", m.Dir)
	wantRefusal(t, err, 1, m.Dir, "in use")
	wantBytes(t, "the open file", readAll(t, f), "text")
	check(t, f.Close())
	m.Stop()
}

// A container that starts while a volume is mounted holds such a copy too.
func TestUnmountLetsGoOfTheCacheThoughACopyOfTheMountRemains(t *testing.T) {
	need.Root(t)
	o := newOffice(t, files{"f": "text"})
	m := o.mount()
	if err := syscall.Mount(m.Dir, o.NewDir("copy"), "", syscall.MS_BIND, ""); err != nil {
		need.Lacking(t, "cannot make a bind mount: %v", err)
	}
	unmount, err := m.Spawn(m.Command("cfs", "unmount", m.Dir))
	check(t, err)
	check(t, unmount.Wait())
	check(t, m.Wait())
	m.Start()
	wantContent(t, m.Path("f"), "text")
}

func TestTerminatedDaemonUnmountsAndKeepsWhatWasWrittenToOpenFiles(t *testing.T) {
	m := newOffice(t, nil).mount()
	writeAt(t, open(t, m.Path("f"), os.O_WRONLY|os.O_CREATE), 0, "unsaved")
	check(t, m.Process.Stop())
	wantEqual(t, "whether it is mounted", rig.Mounted(m.Dir), false)
	m.Start()
	wantContent(t, m.Path("f"), "unsaved")
}
