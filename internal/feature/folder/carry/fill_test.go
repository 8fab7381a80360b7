package carry

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestFillWritesOnlyWhatChanged(t *testing.T) {
	tr := newTrip(t, files{"same": "1", "edit": "2", "touch": "3", "a/b/gone": "4", "becomes folder": "5", "c/becomes file": "6", "large": noise(1, 700_000), "odd\xff:": ""})
	tr.mount.Shell("mkdir work/empty; ln -s same work/link; mkfifo work/fifo")
	r := tr.mustFill()
	tr.equal("files, written and skipped", []int{r.Files, r.Written, r.Skipped}, []int{8, 8, 2})
	tr.holds(tr.Device, tr.read(tr.work))
	tr.stat(tr.Device + "/empty")
	tr.indexed()

	tr.mount.Sync()
	tr.mount.Restart()
	tr.use(tr.mount)
	tr.beforeChange = func() error { return syscall.EROFS }
	tr.equal("current after a remount", tr.mustFill().Files, 8)
	tr.beforeChange = nil

	tr.mount.Shell(`cd work; rm -r a c link fifo 'becomes folder'; printf X > edit; touch -d 2001-01-01 touch; chmod 755 touch
		mkdir 'becomes folder'; echo 7 > 'becomes folder/new'; echo 8 > c`)
	r = tr.mustFill()
	tr.equal("written and removed", []int{r.Written, r.Removed}, []int{3, 3})
	tr.indexed()
	tr.check(errors.Join(os.RemoveAll(tr.Device+"/"+workFolder), os.Remove(tr.Device+"/.caravanfs-index")))
	cfstest.SameTrees(t, tr.work, tr.Device, rig.FolderTimes)
}

func TestEditsAndOtherFilesAreLeftAlone(t *testing.T) {
	tr := newTrip(t, files{"edited": "1", "unseen": "2", "unseen, deleted": "3", "d/deleted": "4", "old": "volume's", "twin": "t", "lost": "5", "linked": "6"})
	theirs := files{"photo": "p", "old": "owner's", "twin": "t"}
	tr.write(tr.Device, theirs)
	tr.equal("kept", tr.mustFill().Kept, []Kept{{"old", Foreign}})

	outside := tr.cluster.NewDir("outside")
	tr.write(outside, files{"file": "6"})
	tr.write(tr.Device, files{"edited": "mine", "d/deleted": "mine", "d/added": "mine", "clash": "mine", "d/.DS_Store": "litter"})
	tr.editUnseen("unseen", "X")
	tr.editUnseen("unseen, deleted", "Y")
	tr.check(errors.Join(os.Remove(tr.Device+"/lost"), os.Remove(tr.Device+"/linked"), os.Symlink(outside+"/file", tr.Device+"/linked")))
	want := tr.read(tr.Device)
	tr.mount.Shell("cd work; for f in edited unseen twin clash linked; do echo new > $f; done; rm -r d old 'unseen, deleted'")

	want["lost"] = "5"
	for range 2 {
		tr.equal("kept", tr.mustFill().Kept, []Kept{
			{"clash", Added}, {"d/added", Added}, {"d/deleted", Edited}, {"edited", Edited}, {"linked", Foreign},
			{"twin", Foreign}, {"unseen", Edited}, {"unseen, deleted", Edited},
		})
		tr.holds(tr.Device, want)
		tr.holds(outside, files{"file": "6"})
	}
}

func TestWhatCannotBeReadOfflineStaysOnTheDevice(t *testing.T) {
	tree := files{"top": "1", "deep/file": "2"}
	tr := newTrip(t, tree)
	tr.mustFill()
	tr.mount.Shell("mkdir work/later; echo 3 > work/later/file")
	tr.mount.Sync()
	fresh := tr.cluster.Mount(tr.server, rig.MountOptions{Flags: []string{"--metered"}})
	tr.stat(fresh.Path("work"))
	fresh.Run("disconnect")
	tr.use(fresh)
	r, err := tr.Fill(t.Context())
	if err != nil || len(r.Failed) == 0 {
		t.Errorf("got %+v and %v, want failures in the report", r, err)
	}
	tr.holds(tr.Device, tree)
}

func TestEmptyMountPointCountsAsAbsent(t *testing.T) {
	tr := newTrip(t, files{"a": "1"})
	tr.mustFill()
	tr.check(errors.Join(os.Rename(tr.Device, tr.Device+".away"), os.Mkdir(tr.Device, 0o755)))
	_, fillErr := tr.Fill(t.Context())
	_, backErr := tr.Back(t.Context())
	if left, _ := os.ReadDir(tr.Device); !errors.Is(fillErr, ErrAbsent) || !errors.Is(backErr, ErrAbsent) || len(left) > 0 {
		t.Fatalf("got %v and %v, and left %v", fillErr, backErr, left)
	}
	tr.holds(tr.work, files{"a": "1"})
	tr.New = true
	tr.equal("written with New", tr.mustFill().Written, 1)
	tr.Device += ".away"
	tr.equal("written at another path", tr.mustFill().Written, 0)
}

func TestWrongDeviceIsRefused(t *testing.T) {
	tree := files{"a": "1", "sub/b": "2"}
	tr := newTrip(t, tree)
	tr.mustFill()
	good := tr.Job

	tr.Folder = "work/sub"
	tr.refuses("it carries " + tr.work)
	tr.Folder = "work/a"
	tr.refuses("not a folder")
	tr.Job = good
	tr.Device = tr.work + "/sub"
	tr.refuses("CaravanFS mount")
	tr.Device = tr.mount.Home
	tr.refuses("CaravanFS mount")

	tr.Job = good
	busy, err := tr.begin(t.Context(), true)
	tr.check(err)
	tr.refuses("another cfs carry")
	busy.end()

	other := tr.cluster.Mount(tr.cluster.Serve(), rig.MountOptions{})
	other.Shell("mkdir work")
	tr.use(other)
	tr.refuses("another volume")

	tr.Job = good
	tr.check(os.Truncate(filepath.Join(tr.Device, recordPath), 30))
	tr.refuses("damaged")
	tr.holds(tr.Device, tree)
}

func TestShiftedTimeZoneCostsNoRehashAndHidesNoEdit(t *testing.T) {
	tree := files{}
	for i := range 100 {
		tree[strings.Repeat("n", i+1)] = noise(byte(i), 1000)
	}
	tr := newTrip(t, tree)
	tr.mustFill()
	tr.shiftTimes(tr.Device, 2*time.Hour)
	tr.write(tr.Device, files{"nn": noise(200, 1000)})
	var read int64
	tr.Progress = func(p Progress) { read = max(read, p.BytesDone) }
	r := tr.mustFill()
	if r.Written != 0 || read == 0 || read > 10*1000 {
		t.Errorf("wrote %d files and read %d bytes", r.Written, read)
	}
	tr.equal("kept", r.Kept, []Kept{{"nn", Edited}})
	tr.indexed()
}

func TestLargeFileIsCarriedInParts(t *testing.T) {
	const part = 2 * content.ChunkSize
	disk := noise(1, 2*part+100)
	tr := newTrip(t, files{"disk": disk})
	tr.limitFiles(part + 1000)
	tr.mustFill()
	tr.holds(tr.Device, files{"disk.part00001": disk[:part], "disk.part00002": disk[part : 2*part], "disk.part00003": disk[2*part:]})
	e := tr.indexed()["disk.part00002"]
	tr.equal("origin and offset", []any{e.Origin, e.Offset}, []any{"disk", int64(part)})

	disk = disk[:part] + noise(2, part)
	tr.write(tr.work, files{"disk": disk})
	tr.equal("bytes written", tr.mustFill().WrittenBytes, int64(part))
	tr.holds(tr.Device, files{"disk.part00001": disk[:part], "disk.part00002": disk[part:]})

	disk = disk[:part] + "edited"
	tr.write(tr.Device, files{"disk.part00002": "edited"})
	tr.equal("copied back", tr.mustBack().Copied, []string{"disk"})
	tr.holds(tr.work, files{"disk": disk})
	tr.mustFill()
	tr.holds(tr.Device, files{"disk": disk})
}

func TestEditToOnePartProtectsTheOthers(t *testing.T) {
	const part = content.ChunkSize
	tr := newTrip(t, files{"disk": noise(1, 3*part)})
	tr.limitFiles(part)
	tr.mustFill()
	tr.editUnseen("disk.part00003", noise(2, part))
	want := tr.read(tr.Device)
	tr.write(tr.work, files{"disk": noise(3, part) + noise(1, 3*part)[part:]})
	tr.equal("kept", tr.mustFill().Kept, []Kept{{"disk.part00003", Edited}})
	tr.holds(tr.Device, want)

	tr.check(os.Remove(tr.Device + "/disk.part00002"))
	r, err := tr.Back(t.Context())
	tr.check(err)
	tr.equal("failures", r.Failed, []Failure{{"disk", errPartMissing.Error()}})
}

func TestFAT32TakesUpTo4GiBWhole(t *testing.T) {
	d, err := lockDevice(t.TempDir(), "vfat", nil)
	cfstest.Check(t, err)
	defer d.close()
	j, err := newJournal(d, record.Header{})
	cfstest.Check(t, err)
	f := &filling{visit: &visit{device: d, journal: j}}
	for size, want := range map[int64]int{4<<30 - 1: 1, 4 << 30: 4, 4<<30 + 1: 5} {
		if _, spans := f.layout(size); len(spans) != want {
			t.Errorf("%d bytes are in %d pieces, want %d", size, len(spans), want)
		}
	}
}

func TestFollowLeavesAnotherDeviceAtTheSamePathAlone(t *testing.T) {
	tr := newTrip(t, files{"a": "1"})
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var results []error
	tr.check(tr.Follow(ctx, func(_ Report, err error) {
		if results = append(results, err); len(results) > 1 {
			stop()
			return
		}
		tr.check(os.Rename(tr.Device, tr.Device+".away"))
		tr.write(tr.Device, files{"photo": "p"})
		tr.write(tr.work, files{"a": "2"})
	}))
	if results[0] != nil || !errors.Is(results[1], ErrAbsent) {
		t.Errorf("got %v", results)
	}
	tr.holds(tr.Device, files{"photo": "p"})
}
