package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// A smallDisk is a file system that a test can fill.
type smallDisk struct {
	t   *testing.T
	dir string
}

func newSmallDisk(o *office, size int) smallDisk {
	o.t.Helper()
	need.Root(o.t)
	d := smallDisk{o.t, o.NewDir("disk")}
	if err := syscall.Mount("tmpfs", d.dir, "tmpfs", 0, fmt.Sprint("size=", size)); err != nil {
		need.Lacking(o.t, "cannot mount a tmpfs: %v", err)
	}
	return d
}

func (d smallDisk) path(name string) string { return filepath.Join(d.dir, name) }

// fillUp takes the last byte of room, as another program might.
func (d smallDisk) fillUp() {
	d.t.Helper()
	f := open(d.t, d.path("ballast"), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
	var err error
	for block := make([]byte, mib); err == nil; {
		_, err = f.Write(block)
	}
	wantErrno(d.t, err, syscall.ENOSPC)
	check(d.t, f.Close())
}

func (d smallDisk) makeRoom() { check(d.t, os.Remove(d.path("ballast"))) }

func TestOfflineWorkThatOutgrowsTheCachesDiskGetsENOSPCAndIsKept(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 32*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	kept := fill(t, a, 40)
	if len(kept) < 10 {
		t.Fatalf("only %d MiB fitted on a disk of 32", len(kept))
	}
	a.Kill()
	a.Start()
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
	write(t, a.Path("after"), noise("after", 4*mib))
}

func TestCachesDiskFilledByAnotherProgramLosesNothingAndRecovers(t *testing.T) {
	served := files{"served": noise("served", 2*mib)}
	o := newOffice(t, served)
	disk := newSmallDisk(o, 48*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	kept := noiseFiles("kept", 4, 300*kib)
	kept.writeTo(t, a.Dir)
	disk.fillUp()
	wantErrno(t, os.WriteFile(a.Path("refused"), []byte(noise("refused", 8*mib)), 0o644), syscall.ENOSPC)
	kept.wantIn(t, a.Dir)
	a.Run("reconnect")
	served.wantIn(t, a.Dir)

	disk.makeRoom()
	kept["refused"] = noise("accepted", 8*mib)
	write(t, a.Path("refused"), kept["refused"])
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
	wantNoConflicts(t, b)
}

func TestDaemonKilledOnAFullDiskLosesNothing(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 48*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	kept := noiseFiles("kept", 4, 300*kib)
	kept.writeTo(t, a.Dir)
	disk.fillUp()
	for i := range 200 {
		name := fmt.Sprint("small", i)
		if err := os.WriteFile(a.Path(name), []byte(name), 0o644); err == nil {
			kept[name] = name
		} else if !errors.Is(err, syscall.ENOSPC) {
			t.Fatal(err)
		}
	}
	a.Kill()
	disk.makeRoom()
	a.Start()
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
}

// changeNames makes folders, renames them, changes their modes and links to them, until the disk refuses.
// It returns the mode of each name that it has been told exists.
func changeNames(t *testing.T, m *cfstest.Mount, limit int) map[string]os.FileMode {
	t.Helper()
	made := map[string]os.FileMode{}
	for i := range limit {
		first := fmt.Sprintf("%0200d", i)
		second, link := first+"-moved", first+"-link"
		for _, step := range []struct {
			do   func() error
			note func()
		}{
			{func() error { return os.Mkdir(m.Path(first), 0o700) }, func() { made[first] = os.ModeDir | 0o700 }},
			{func() error { return os.Rename(m.Path(first), m.Path(second)) }, func() { made[second] = made[first]; delete(made, first) }},
			{func() error { return os.Chmod(m.Path(second), 0o750) }, func() { made[second] = os.ModeDir | 0o750 }},
			{func() error { return os.Symlink(strings.Repeat("x", 3000), m.Path(link)) }, func() { made[link] = os.ModeSymlink | 0o777 }},
		} {
			if err := step.do(); err != nil {
				wantErrno(t, err, syscall.ENOSPC)
				return made
			}
			step.note()
		}
	}
	return made
}

func wantModes(t *testing.T, m *cfstest.Mount, want map[string]os.FileMode) {
	t.Helper()
	entries, err := os.ReadDir(m.Dir)
	check(t, err)
	wantEqual(t, "the number of names", len(entries), len(want))
	for _, entry := range entries {
		info, err := entry.Info()
		check(t, err)
		wantEqual(t, "the mode of "+entry.Name(), info.Mode(), want[entry.Name()])
	}
}

func TestNamesThatFillTheCachesDiskOfflineAreDeliveredWhileItStaysFull(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 8*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	const tooMany = 5000
	made := changeNames(t, a, tooMany)
	if len(made) < 200 || len(made) == 2*tooMany {
		t.Fatalf("%d names fitted", len(made))
	}
	disk.fillUp()
	wantModes(t, a, made)
	a.Kill()
	a.Start()
	settle(t, a, b)
	wantModes(t, a, made)
	wantModes(t, b, made)
}

func TestWritesAcceptedBeforeAnotherProgramFillsTheDiskAreSavedAndDelivered(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 64*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	kept := noiseFiles("open", 12, 900*kib)
	var opened []*os.File
	for name, data := range kept {
		check(t, os.MkdirAll(filepath.Dir(a.Path(name)), 0o755))
		f := open(t, a.Path(name), os.O_WRONLY|os.O_CREATE)
		_, err := f.WriteString(data)
		check(t, err)
		opened = append(opened, f)
	}
	for _, f := range opened {
		disk.fillUp()
		check(t, f.Close())
	}
	disk.fillUp()
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
	// What has been delivered can be evicted.
	write(t, a.Path("after"), "there is room again")
}

func TestScatteredWritesToAnUncachedFileAreDeliveredWhileTheDiskStaysFull(t *testing.T) {
	image := []byte(noise("image", 8*mib))
	o := newOffice(t, files{"image": string(image)})
	disk := newSmallDisk(o, 16*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	f := open(t, a.Path("image"), os.O_WRONLY)
	goOffline(t, a)
	for offset := 100; offset < len(image); offset += 256 * kib {
		copy(image[offset:], "patch")
		_, err := f.WriteAt([]byte("patch"), int64(offset))
		check(t, err)
	}
	disk.fillUp()
	check(t, f.Close())
	settle(t, a, b)
	files{"image": string(image)}.wantIn(t, b.Dir)
}

func TestDeletingPendingFilesMakesRoomOnAFullDiskOffline(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 64*mib)
	a, b := o.mount("--cache", disk.path("cache")), o.mount()
	goOffline(t, a)
	write(t, a.Path("doomed"), noise("doomed", 24*mib))
	disk.fillUp()
	kept := files{}
	for i := 0; ; i++ {
		name := fmt.Sprint("small", i)
		if err := os.WriteFile(a.Path(name), []byte(noise(name, 64*kib)), 0o644); err != nil {
			wantErrno(t, err, syscall.ENOSPC)
			break
		}
		kept[name] = noise(name, 64*kib)
	}
	check(t, os.Remove(a.Path("doomed")))
	kept["after"] = noise("after", 4*mib)
	write(t, a.Path("after"), kept["after"])
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
}

func TestFullServerLeavesWorkPendingUntilThereIsRoom(t *testing.T) {
	o := newOffice(t, nil)
	disk := newSmallDisk(o, 64*mib)
	o.server.Stop()
	o.server.Data, o.server.Key = disk.path("data"), disk.path("data/admin.key")
	o.server.Start()
	a := o.mount()
	early, late := noiseFiles("early", 4, 300*kib), noiseFiles("late", 12, mib)
	early.writeTo(t, a.Dir)
	a.Sync()
	disk.fillUp()
	late.writeTo(t, a.Dir)
	a.AwaitStatus("the server's refusal", func(s api.Status) bool { return s.Problem != "" })
	// A sync tries afresh, and may run out of time before the server has refused again.
	var refusal error
	cfstest.Eventually(t, "a sync to name the cause", func() bool {
		refusal = attempt(a, "sync", "--timeout", "3s")
		return refusal == nil || strings.Contains(refusal.Error(), "space")
	})
	wantRefusal(t, refusal, 1, "server", "space", "pending")
	b := o.mount()
	early.wantIn(t, b.Dir)

	disk.makeRoom()
	settle(t, a, b)
	late.wantIn(t, b.Dir)
	wantEqual(t, "the problem", a.Status().Problem, "")
	o.server.Restart()
	early.with(late).wantIn(t, o.mount().Dir)
}

const smallCache = 16 * mib

func mountWithSmallCache(o *office) *cfstest.Mount {
	return o.mount("--cache-size", fmt.Sprint(smallCache))
}

// eachWithinTheCache does something with each file, and checks the cache's folder after each.
func eachWithinTheCache(t *testing.T, m *cfstest.Mount, all files, do func(files, *testing.T, string)) {
	t.Helper()
	for _, name := range all.paths() {
		do(files{name: all[name]}, t, m.Dir)
		wantBelow(t, "the cache's size after "+name, diskUsage(m.Cache), smallCache+1)
	}
}

func TestReadingFarMoreThanTheCacheHoldsKeepsWithinItAndSparesTheHoard(t *testing.T) {
	hoarded := noiseFiles("hoarded", 10, 400*kib)
	bulk := noiseFiles("bulk", 80, 500*kib).with(files{"bulk/large": noise("large", 24*mib)})
	m := mountWithSmallCache(newOffice(t, bulk.with(hoarded)))
	m.Run("hoard", "add", "hoarded")
	m.Run("hoard", "walk")
	eachWithinTheCache(t, m, bulk, files.wantIn)
	m.Run("disconnect")
	hoarded.wantIn(t, m.Dir)
}

func TestTreeLargerThanTheCacheCanBeCopiedInWhileOnline(t *testing.T) {
	o := newOffice(t, nil)
	a, b := mountWithSmallCache(o), o.mount()
	tree := noiseFiles("tree", 80, 500*kib)
	eachWithinTheCache(t, a, tree, files.writeTo)
	settle(t, a, b)
	tree.wantIn(t, b.Dir)
}

func TestFileLargerThanTheCacheCanBeCopiedInWhileOnline(t *testing.T) {
	o := newOffice(t, nil)
	large := files{"large": noise("large", 2*smallCache)}
	a, b := mountWithSmallCache(o), o.mount()
	a.Shell("cp " + o.folder(large) + "/large .")
	settle(t, a, b)
	large.wantIn(t, b.Dir)
}
