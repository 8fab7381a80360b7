package e2e

import (
	"os"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// modem is the slowest link that must work.
var modem = testbed.Shape{Rate: 100 * testbed.Kbps, RoundTrip: 100 * time.Millisecond}

// wantWithin runs wait, which promises to take about limit, and allows a busy machine twice that.
func wantWithin(t *testing.T, what string, limit time.Duration, wait func()) {
	t.Helper()
	start := time.Now()
	wait()
	took := time.Since(start)
	if t.Logf("%s took %v", what, took); took > 2*limit {
		t.Fatalf("%s took %v, want about %v", what, took, limit)
	}
}

func TestDeadLinkIsNoticedAndSoIsItsReturn(t *testing.T) {
	o := newImpatientOffice(t, nil)
	a, link := o.mountFar(testbed.Shape{})
	b := o.mount()
	names(t, a.Dir)
	link.Cut()
	wantWithin(t, "noticing the dead link", deadAfter+2*time.Second, func() { a.AwaitStatus("the link's death", offline) })
	write(t, a.Path("from-a"), "a")
	write(t, b.Path("from-b"), "b")
	link.Restore()
	wantWithin(t, "coming back", 10*time.Second, func() { a.AwaitStatus("the link's return", online) })
	cfstest.AwaitContent(t, b.Path("from-a"), "a")
	cfstest.AwaitContent(t, a.Path("from-b"), "b")
}

// This chunk takes 8 s on that link, which is longer than deadAfter. A connection that was given up
// would have to start its chunk again, which the traffic would show.
func TestSlowLinkIsNotTakenForDeadWhileReading(t *testing.T) {
	data := noise("slow", 100*kib)
	m, link := newImpatientOffice(t, files{"f": data}).mountFar(modem)
	wantContent(t, m.Path("f"), data)
	wantBelow(t, "the traffic", link.Traffic().FromServer, 130*kib)
}

func TestSlowLinkIsNotTakenForDeadWhileUploading(t *testing.T) {
	o := newImpatientOffice(t, nil)
	a, link := o.mountFar(modem)
	data := noise("slow", 100*kib)
	write(t, a.Path("f"), data)
	a.Run("sync")
	wantBelow(t, "the traffic", link.Traffic().ToServer, 130*kib)
	wantContent(t, o.mount().Path("f"), data)
}

func TestKnownVolumeMountsAndTakesEveryChangeWithNoServer(t *testing.T) {
	o := newOffice(t, files{"d/edited": "old", "d/moved": "m", "d/removed": "r", "gone/f": "f"})
	a := o.mount()
	cfstest.SameTrees(t, o.source, a.Dir)
	o.server.Stop()
	a.Restart()
	cfstest.SameTrees(t, o.source, a.Dir)
	const changes = `echo new >> d/edited; mkdir -p n/m; mv d/moved n/m/; rm -r d/removed gone; ln -s d n/link
		ln d/edited n/hard; chmod 700 n; mkfifo n/fifo; truncate -s 1M n/sparse`
	a.Shell(changes + "; cd " + o.source + "; " + changes)
	wantRefusal(t, attempt(a, "checkservers"), 1, a.Target)
	wantRefusal(t, attempt(a, "sync", "--timeout", "200ms"), 1, "pending")
	said, err := a.Cfs("unmount", a.Dir)
	check(t, err)
	wantText(t, said, "Still pending")
	check(t, a.Wait())

	a.Start()
	o.server.Start()
	a.Run("checkservers")
	a.Run("forcereintegrate")
	cfstest.SameTrees(t, o.source, o.mount().Dir, rig.FileTimes, rig.FolderTimes)
}

func TestWhatIsNotCachedFailsOfflineAndIsListedAsMissed(t *testing.T) {
	data := files{"small": noise("small", kib), "large": noise("large", mib), "dir/f": "f"}
	m := newOffice(t, data).mount("--metered")
	goOffline(t, m)
	// A second read must fail too: the kernel may not have kept anything of the first.
	for range 2 {
		wantUnreadable(t, m.Path("small"), syscall.EHOSTDOWN)
		wantUnreadable(t, m.Path("large"), syscall.EHOSTDOWN)
	}
	// A write needs nothing of what the file held.
	writeAt(t, open(t, m.Path("large"), os.O_WRONLY), 5, "part")
	data["large"] = data["large"][:5] + "part" + data["large"][9:]
	if misses := m.Status().Misses; !slices.ContainsFunc(misses, func(miss api.Miss) bool { return miss.Path == "small" }) {
		t.Fatalf("the misses are %v", misses)
	}
	wantText(t, m.Run("status"), "offline", "Missed", m.Path("large"))
	m.Run("reconnect")
	data.wantIn(t, m.Dir)
}

func TestUnlistedFolderIsNeverShownEmptyOffline(t *testing.T) {
	m := newOffice(t, files{"1/2/3/4/5/6/f": "f"}).mount("--metered")
	goOffline(t, m)
	_, err := os.ReadDir(m.Path("1/2/3/4/5/6"))
	wantErrno(t, err, syscall.EHOSTDOWN)
	wantUnreadable(t, m.Path("1/2/3/4/5/6/f"), syscall.EHOSTDOWN)
	m.Run("reconnect")
	wantNames(t, m.Path("1/2/3/4/5/6"), "f")
}

func TestDisconnectHoldsChangesBothWaysUntilReconnect(t *testing.T) {
	o := newOffice(t, nil)
	a, b := o.mount(), o.mount()
	goOffline(t, a)
	write(t, a.Path("from-a"), "a")
	write(t, b.Path("from-b"), "b")
	b.Sync()
	wantRefusal(t, attempt(a, "sync"), 1, "cfs reconnect")
	wantNames(t, a.Dir, "from-a")
	wantNames(t, b.Dir, "from-b")
	wantText(t, a.Run("reconnect"), "connected")
	cfstest.AwaitContent(t, b.Path("from-a"), "a")
	cfstest.AwaitContent(t, a.Path("from-b"), "b")
}

func TestBrokenUploadResumesWithWhatTheServerLacks(t *testing.T) {
	const size = 6 * mib
	o := newOffice(t, nil)
	a, link := o.mountFar(testbed.Shape{Rate: 8 * testbed.Mbps})
	goOffline(t, a)
	write(t, a.Path("f"), noise("resumed", size))
	a.Run("reconnect")
	awaitTraffic(t, link, testbed.Traffic{}, size/3)
	link.Reset()
	awaitTraffic(t, link, testbed.Traffic{}, 2*size/3)
	a.Kill()
	link.Reset()
	a.Start()
	a.Sync()
	wantBelow(t, "the traffic", link.Traffic().ToServer, size+mib)
	wantContent(t, o.mount().Path("f"), noise("resumed", size))
}

func TestOnlyWhatIsNewAndStillWantedIsUploaded(t *testing.T) {
	data := noise("large", 4*mib)
	o := newOffice(t, files{"large": data})
	a, link := o.mountFar(testbed.Shape{})
	b := o.mount()
	wantContent(t, a.Path("large"), data)
	for _, script := range []string{
		"printf edit | dd of=large bs=1 seek=2000000 conv=notrunc",
		"{ echo inserted; cat large; } > large.tmp; mv large.tmp large",
		"cp large copy",
		"head -c 2M /dev/urandom > scratch; rm scratch; head -c 2M /dev/urandom > small; echo small > small",
	} {
		goOffline(t, a)
		before := link.Traffic().ToServer
		a.Shell(script)
		settle(t, a, b)
		wantBelow(t, "the traffic for "+script, link.Traffic().ToServer-before, 32*kib)
		cfstest.SameTrees(t, a.Dir, b.Dir)
	}
}

func TestMovedBytesDoNotCrossTheLinkAgain(t *testing.T) {
	old := noise("moved", 6*mib)
	o := newOffice(t, files{"f": old})
	a, up := o.mountFar(testbed.Shape{})
	b, down := o.mountFar(testbed.Shape{}, "--metered")
	wantContent(t, a.Path("f"), old)
	wantContent(t, b.Path("f"), old)
	fetched := down.Traffic().FromServer
	cut := old[:300*kib] + old[1500*kib+7:]
	write(t, a.Path("f"), cut)
	write(t, a.Path("saved as"), "title"+old)
	a.Sync()
	b.Sync()
	wantContent(t, b.Path("f"), cut)
	wantBelow(t, "the traffic up", up.Traffic().ToServer, 400*kib)
	wantBelow(t, "the traffic down", down.Traffic().FromServer-fetched, 400*kib)
	wantContent(t, b.Path("saved as"), "title"+old)
}

func TestMeteredMountFetchesOnlyTheStartOfAFileThatIsSniffed(t *testing.T) {
	m, link := newOffice(t, files{"large": noise("sniffed", 4*mib), "other": "text"}).mountFar(testbed.Shape{}, "--metered")
	m.Shell("head -c 100 large >/dev/null; cat other")
	m.Sync()
	wantBelow(t, "the traffic", link.Traffic().FromServer, 2*mib)
}

func TestStrongCloseWaitsForTheServerAndAdaptiveDoesNot(t *testing.T) {
	o := newOffice(t, nil)
	m, link := o.mountFar(testbed.Shape{Rate: 2 * testbed.Mbps, RoundTrip: 200 * time.Millisecond})
	m.Run("strong")
	m.Restart()
	m.Shell("head -c 200K /dev/urandom > strong")
	link.Cut()
	wantEqual(t, "the size at the server", stat(t, o.mount().Path("strong")).Size, 200*kib)

	m.Run("adaptive")
	m.Shell("echo later > adaptive")
	if s := m.Status(); s.Strong || s.Pending == 0 || !s.Connected {
		t.Fatalf("the close should have returned before the link was found dead: %+v", s)
	}
	m.Run("strong")
	m.Run("disconnect")
	m.Shell("echo offline > offline")
}

func TestKilledReaderStopsWaitingForTheLink(t *testing.T) {
	m, link := newOffice(t, files{"f": noise("f", 4*mib)}).mountFar(modem)
	before := link.Traffic()
	reader, err := m.Spawn(m.Command("cat", m.Path("f")))
	check(t, err)
	awaitTraffic(t, link, before, 10*kib)
	reader.Kill()
	wantBelow(t, "what had arrived when it ended", link.Traffic().FromServer, 250*kib)
}
