package e2e

import (
	"os"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestRenameOverAnEmptyFileBeforeAnyUploadGivesEveryHostTheNewBytes(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	goOffline(t, a)
	a.Shell(": > a; echo new > a.tmp; mv a.tmp a")
	settle(t, a, b)
	for _, m := range []*cfstest.Mount{a, b} {
		wantContent(t, m.Path("a"), "new\n")
		wantNames(t, m.Dir, "a")
	}
}

func TestTreeRemovedDuringItsUploadStaysGone(t *testing.T) {
	o := newOffice(t, nil)
	a, link := o.mountFar(testbed.Shape{Rate: 4 * testbed.Mbps})
	b := o.mount()
	noiseFiles("tree/first", 4, 64*kib).writeTo(t, a.Dir)
	cfstest.Eventually(t, "a part of the tree on the other host", func() bool { return len(names(t, b.Dir)) > 0 })
	noiseFiles("tree/second", 60, 128*kib).writeTo(t, a.Dir)
	awaitTraffic(t, link, link.Traffic(), 64*kib)
	link.Cut()
	if a.Status().Pending == 0 {
		t.Fatal("the upload has already ended")
	}
	check(t, os.RemoveAll(a.Path("tree")))
	link.Restore()
	settle(t, a, b)
	wantNames(t, a.Dir)
	a.Restart()
	wantNames(t, a.Dir)
	wantNames(t, b.Dir)
	wantNoConflicts(t, a)
}

func TestWriteThroughADuplicateDescriptorIsKept(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	a.Shell("exec 3>f 4>&3; echo one >&3; exec 3>&-; echo two >&4; exec 4>&-")
	cfstest.AwaitContent(t, b.Path("f"), "one\ntwo\n", "one\n")
}

func TestShrunkFileGrowsBackWithZeros(t *testing.T) {
	const size, cut = 700 * kib, 300*kib + 7
	data := noise("shrunk", size)
	o := newOffice(t, files{"open": data, "closed": data})
	a, b := o.mount(), o.mount()
	f := open(t, a.Path("open"), os.O_RDWR)
	wantBytes(t, "the open file", readAll(t, f), data)
	resize := func(to int64, want string) {
		check(t, f.Truncate(to))
		check(t, os.Truncate(a.Path("closed"), to))
		settle(t, a, b)
		for _, m := range []*cfstest.Mount{a, b} {
			files{"open": want, "closed": want}.wantIn(t, m.Dir)
			wantEqual(t, "the size", stat(t, m.Path("open")).Size, to)
		}
	}
	resize(cut, data[:cut])
	resize(size, data[:cut]+strings.Repeat("\x00", size-cut))
}

func TestTimesThatWereSetSurviveTheUploadToTheNanosecond(t *testing.T) {
	cfstest.Need(t, "rsync")
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	a.Shell(`when='2001-02-03 04:05:06.123456789 UTC'
		echo text > ~/model; touch -d "$when" ~/model
		echo text > touched; touch -d "$when" touched
		cp -p ~/model copied
		rsync -a ~/model synced`)
	settle(t, a, b)
	a.Restart()
	want := syscall.NsecToTimespec(time.Date(2001, 2, 3, 4, 5, 6, 123456789, time.UTC).UnixNano())
	for _, name := range []string{"touched", "copied", "synced"} {
		wantEqual(t, "the writer's time of "+name, stat(t, a.Path(name)).Mtim, want)
		wantEqual(t, "the reader's time of "+name, stat(t, b.Path(name)).Mtim, want)
	}
}

func TestSignalsDoNotInterruptASlowRead(t *testing.T) {
	data := noise("slow", 600*kib)
	o := newOffice(t, files{"deep/down/slow": data})
	m, _ := o.mountFar(testbed.Shape{Rate: 2 * testbed.Mbps, RoundTrip: 100 * time.Millisecond})
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	ticks, thread := time.NewTicker(2*time.Millisecond), unix.Gettid()
	defer ticks.Stop()
	go func() {
		for t.Context().Err() == nil {
			select {
			case <-ticks.C:
				_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
			case <-t.Context().Done():
			}
		}
	}()
	// Package os would hide an EINTR by trying again, and so would the page cache.
	fd, err := unix.Open(m.Path("deep/down/slow"), unix.O_RDONLY|unix.O_DIRECT|unix.O_CLOEXEC, 0)
	check(t, err)
	defer func() { _ = unix.Close(fd) }()
	got := make([]byte, len(data))
	for at := 0; at < len(got); at += 100 * kib {
		_, err := unix.Read(fd, got[at:at+100*kib])
		check(t, err)
	}
	wantBytes(t, "the slow file", string(got), data)
}

func TestWriteThroughASharedMappingAfterCloseIsKept(t *testing.T) {
	data := noise("mapped", 400*kib)
	o := newOffice(t, files{"f": data})
	a, b := o.mount(), o.mount()
	f := open(t, a.Path("f"), os.O_RDWR)
	memory, err := unix.Mmap(int(f.Fd()), 0, len(data), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	check(t, err)
	check(t, f.Close())
	wantContent(t, a.Path("f"), data)
	copy(memory[300*kib:], "late")
	check(t, unix.Munmap(memory))
	cfstest.AwaitContent(t, b.Path("f"), data[:300*kib]+"late"+data[300*kib+4:], data)
}

func TestDeletedOpenFileWorksUntilClosedAndThenFreesItsSpace(t *testing.T) {
	o := newOffice(t, nil)
	m := o.mount("--cache-size", "16MiB")
	goOffline(t, m)
	data := noise("doomed", 8*mib)
	write(t, m.Path("f"), data)
	f := open(t, m.Path("f"), os.O_RDWR)
	check(t, os.Remove(m.Path("f")))
	writeAt(t, f, int64(len(data)), "more")
	check(t, f.Sync())
	check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
	wantBytes(t, "the deleted file", readAll(t, f), data+"more")
	wantNames(t, m.Dir)
	wantBelow(t, "the room while it is open", m.Status().CacheRoom, 8*mib)
	check(t, f.Close())
	m.AwaitStatus("its space", func(s api.Status) bool { return s.PendingBytes == 0 })
	write(t, m.Path("next"), noise("next", 10*mib))
}

// fill writes files until a write fails with ENOSPC, and returns those that were closed.
func fill(t *testing.T, m *cfstest.Mount, most int) files {
	t.Helper()
	kept := files{}
	all := noiseFiles(".", most, mib)
	for _, name := range all.paths() {
		f := open(t, m.Path(name), os.O_WRONLY|os.O_CREATE)
		if _, err := f.WriteString(all[name]); err != nil {
			wantErrno(t, err, syscall.ENOSPC)
			_ = f.Close()
			check(t, os.Remove(m.Path(name)))
			return kept
		}
		check(t, f.Close())
		kept[name] = all[name]
	}
	t.Fatalf("%d MiB were written with no error", most)
	return nil
}

func TestCacheFullOfOfflineChangesRefusesWritesAndEvictsNone(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount("--cache-size", "16MiB"), o.mount()
	goOffline(t, a)
	kept := fill(t, a, 20)
	if len(kept) < 10 {
		t.Fatalf("only %d MiB fitted into 16", len(kept))
	}
	a.Restart()
	kept.wantIn(t, a.Dir)
	settle(t, a, b)
	kept.wantIn(t, b.Dir)
	write(t, a.Path("after"), noise("after", 4*mib))
}

func TestDamagedCachedContentIsFetchedAgain(t *testing.T) {
	data := noise("cached", 600*kib)
	o := newOffice(t, files{"f": data})
	m := o.mount()
	wantContent(t, m.Path("f"), data)
	m.Stop()
	flipBit(t, m.Cache, data[300*kib:][:32])
	m.Start()
	wantContent(t, m.Path("f"), data)
	wantBelow(t, "the traffic to mend one chunk", m.Status().BytesFromServer, 400*kib)
}

func TestDamagedPendingWorkIsReportedByPathAndHoldsUpNothingElse(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	goOffline(t, a)
	work := files{"dir/hurt": noise("hurt", 100*kib), "dir/sound": noise("sound", 100*kib)}
	work.writeTo(t, a.Dir)
	a.Stop()
	flipBit(t, a.Cache, work["dir/hurt"][50*kib:][:32])
	a.Start()
	a.Run("reconnect")
	wantRefusal(t, attempt(a, "sync", "--timeout", "1m"), 1, "dir/hurt", "damaged")
	if damaged := a.Status().Damaged; !slices.Contains(damaged, "dir/hurt") {
		t.Fatalf("the status lists %q as damaged", damaged)
	}
	wantUnreadable(t, a.Path("dir/hurt"), syscall.EIO)
	cfstest.AwaitContent(t, b.Path("dir/sound"), work["dir/sound"])

	write(t, a.Path("dir/hurt"), "written again")
	settle(t, a, b)
	wantContent(t, b.Path("dir/hurt"), "written again")
	wantEqual(t, "the count of damaged files", len(a.Status().Damaged), 0)
}
