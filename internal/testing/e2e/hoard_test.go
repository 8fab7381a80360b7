package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func wantRules(t *testing.T, m *cfstest.Mount, want ...api.HoardRule) {
	t.Helper()
	if got := reported[[]api.HoardRule](t, m, "hoard", "list"); !slices.Equal(got, want) {
		t.Fatalf("the hoard is %+v, want %+v", got, want)
	}
}

func presences(t *testing.T, m *cfstest.Mount) map[string]api.Presence {
	t.Helper()
	all := map[string]api.Presence{}
	for _, item := range reported[[]api.CacheItem](t, m, "listcache") {
		all[item.Path] = item.Presence
	}
	return all
}

func TestHoardedTreeIsThereOfflineAndStaysCurrent(t *testing.T) {
	thesis := noiseFiles("thesis/a/b", 5, 20*kib).with(files{"thesis/large": noise("large", mib)})
	o := newOffice(t, thesis.with(files{"other": noise("other", kib)}))
	a, b := o.mount(), o.mount()
	a.AwaitStatus("an empty hoard", func(s api.Status) bool { return s.Hoard == api.HoardStatus{} })
	a.Run("hoard", "add", a.Path("thesis"))
	wantText(t, a.Run("hoard", "walk"), "complete", "6 files")
	wantText(t, a.Run("status"), "the hoard is complete: 6 files")
	a.Restart()

	changes := files{"thesis/a/b/000": "edited", "thesis/new/f": noise("new", 400*kib)}
	changes.writeTo(t, b.Dir)
	settle(t, b, a)
	cfstest.Eventually(t, "the hoard to catch up by itself", func() bool { return attempt(a, "hoard", "verify") == nil })
	a.Run("disconnect")
	thesis.with(changes).wantIn(t, a.Dir)
	wantUnreadable(t, a.Path("other"), syscall.EHOSTDOWN)
}

func TestHoardRulesAreListedRememberedAndDeleted(t *testing.T) {
	m := newOffice(t, files{"low/f": "1", "high/f": "2"}).mount()
	goOffline(t, m)
	low, high := api.HoardRule{Path: "low", Priority: 10, Scope: api.Descendants}, api.HoardRule{Path: "high", Priority: 600, Scope: api.Descendants}
	m.Run("hoard", "add", "low/")
	m.Run("hoard", "add", m.Path("high"), "--priority", "600")
	wantRefusal(t, attempt(m, "hoard", "verify"), 1, "lacks", "hoard walk")
	wantRefusal(t, attempt(m, "hoard", "walk"), 1, "lacks", "reconnect")
	wantText(t, m.Run("status"), "the hoard LACKS")
	wantRefusal(t, attempt(m, "hoard", "add", "absent"), 1, "absent", "no such")
	wantRefusal(t, attempt(m, "hoard", "add", "low", "--priority", "1001"), 2, "1000")
	wantRefusal(t, attempt(m, "hoard", "delete", "low/f"), 1, "hoard list")
	m.Restart()
	wantRules(t, m, high, low)
	m.Run("hoard", "delete", "high")
	wantRules(t, m, low)
}

func TestHoardLargerThanTheCacheFailsAndKeepsTheHigherPriority(t *testing.T) {
	vital := noiseFiles("vital", 8, 500*kib)
	m := mountWithSmallCache(newOffice(t, vital.with(noiseFiles("bulk", 50, 500*kib))))
	m.Run("hoard", "add", "bulk", "--priority", "5")
	m.Run("hoard", "add", "vital", "--priority", "900")
	wantRefusal(t, attempt(m, "hoard", "walk"), 1, "--cache-size")
	m.Run("disconnect")
	vital.wantIn(t, m.Dir)
}

func TestCodaHoardProfileIsAppliedWholeOrNotAtAll(t *testing.T) {
	m := newOffice(t, files{"all/deep/f": "1", "top/f": "2", "top/deep/f": "3", "my notes": "4"}).mount()
	profile := filepath.Join(m.Home, "laptop.hoard")
	write(t, profile, "# for the train\nclear\nadd "+m.Path("all")+" 600:d+\na top 50:c+\nadd my notes\nwalk\n")
	m.Run("hoard", "-f", profile)
	rules := []api.HoardRule{
		{Path: "all", Priority: 600, Scope: api.Descendants}, {Path: "top", Priority: 50, Scope: api.Children}, {Path: "my notes", Priority: 10, Scope: api.Itself},
	}
	wantRules(t, m, rules...)
	m.Run("disconnect")
	files{"all/deep/f": "1", "top/f": "2", "my notes": "4"}.wantIn(t, m.Dir)

	for slip, want := range map[string]string{"top 600:x+": "not understood", "top 1001": "up to 1000", "th\xe8se": "UTF-8", "/elsewhere": "not in a"} {
		write(t, profile, "clear\nadd "+slip)
		wantRefusal(t, attempt(m, "hoard", "-f", profile), 1, "laptop.hoard", "line 2", want)
		wantRules(t, m, rules...)
	}
	wantText(t, m.Shell("echo add later | "+cfstest.Binary(t)+" hoard -f - 2>&1"), "line 1", "later does not exist")
}

func TestNamesOnlyHoardOpensOfflineFromADevicePluggedInLater(t *testing.T) {
	photos := noiseFiles("photos/a", 4, 50*kib).with(noiseFiles("photos/b", 2, mib))
	o := newOffice(t, photos)
	m := o.mount()
	m.Run("hoard", "add", "photos", "--names-only")
	m.Run("hoard", "walk")
	wantBelow(t, "the traffic", m.Status().BytesFromServer, 40*kib)
	o.server.Stop()
	m.Restart()
	wantUnreadable(t, m.Path("photos/a/000"), syscall.EHOSTDOWN)
	m.Run("lka", "+"+o.device(photos))
	cfstest.SameTrees(t, o.source, m.Dir)
}

func TestListcacheTellsWhatIsThereAndFlushobjectSparesPendingWork(t *testing.T) {
	content := files{"read": noise("read", 200*kib), "begun": noise("begun", 8*mib)}
	o := newOffice(t, content)
	m, other := o.mount("--metered", "--whole-file-size", "2MiB"), o.mount()
	wantContent(t, m.Path("read"), content["read"])
	m.Shell("dd if=begun of=/dev/null bs=4k count=1")
	// Only now, or it would have been read ahead.
	write(t, other.Path("unread"), noise("unread", mib))
	settle(t, other, m)
	goOffline(t, m)
	write(t, m.Path("written"), "only here")
	got := presences(t, m)
	for path, want := range map[string]api.Presence{"read": api.Cached, "unread": api.Missing, "begun": api.Partial, "written": api.Pending} {
		wantEqual(t, "the state of "+path, got[path], want)
	}
	wantText(t, m.Run("listcache"), "2 will not")

	m.Run("flushobject", m.Dir)
	wantEqual(t, "the flushed file's state", presences(t, m)["read"], api.Missing)
	wantUnreadable(t, m.Path("read"), syscall.EHOSTDOWN)
	wantContent(t, m.Path("written"), "only here")
	wantRefusal(t, attempt(m, "flushobject", "absent"), 1, "absent")
}

func TestCheckpointmlSavesPendingWorkAsATarFile(t *testing.T) {
	cfstest.Need(t, "tar")
	o := newOffice(t, files{"edited": "old", "untouched": "old"})
	m := o.mount()
	goOffline(t, m)
	work := files{"edited": "new", "dir/large": noise("large", mib)}
	work.writeTo(t, m.Dir)
	check(t, os.Symlink("edited", m.Path("link")))
	archive, unpacked := filepath.Join(m.Home, "pending.tar"), o.NewDir("unpacked")
	m.Run("checkpointml", archive)
	listed := strings.Fields(m.Shell("tar -C " + unpacked + " -xvf " + archive))
	work.with(files{"link": "new"}).wantIn(t, unpacked)
	wantEqual(t, "the count of items", len(listed), 4)
	wantRefusal(t, attempt(m, "checkpointml", "-o", m.Path("inside.tar")), 1, "elsewhere")
}

func TestCheckpointmlSavesWhatItHasOfAFileThatIsPartlyOutOfReach(t *testing.T) {
	cfstest.Need(t, "tar")
	o := newOffice(t, files{"image": noise("image", 2*mib)})
	m := o.mount()
	edit := noise("edit", 256*kib)
	f := open(t, m.Path("image"), os.O_WRONLY)
	_, err := f.WriteAt([]byte(edit), 0)
	check(t, err)
	goOffline(t, m)
	check(t, f.Close())
	m.Run("flushobject", "image")

	archive, unpacked := filepath.Join(m.Home, "pending.tar"), o.NewDir("unpacked")
	wantRefusal(t, attempt(m, "checkpointml", archive), 1, "only part", "image")
	m.Shell("tar -C " + unpacked + " -xf " + archive)
	files{
		"image.partial":        edit + string(make([]byte, 2*mib-len(edit))),
		"image.partial.ranges": "0 262144\n",
	}.wantIn(t, unpacked)
}
