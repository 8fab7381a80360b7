package carry

import (
	"maps"
	"os"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

func TestBackCopiesEditsAndAdditionsAndDeletesNothing(t *testing.T) {
	tr := newTrip(t, files{"script": "1", "touched": "2", "deleted": "3", "agreed": "4"})
	tr.write(tr.Device, files{"diary": "private"})
	tr.mount.Shell("chmod 750 work/script")
	tr.mustFill()
	tr.mount.Shell("touch work/touched; printf both > work/agreed")
	tr.write(tr.Device, files{"script": "mine", "touched": "mine too", "new/deep/file": "added", "agreed": "both", "diary": "more"})
	tr.check(os.Remove(tr.Device + "/deleted"))

	tr.All = true
	copied := []string{"script", "touched", "new/deep/file"}
	tr.equal("report", tr.mustBack(), BackReport{copied, []string{}, []Failure{}, []string{}})
	want := files{"script": "mine", "touched": "mine too", "deleted": "3", "agreed": "both", "new/deep/file": "added"}
	tr.holds(tr.work, want)
	tr.equal("mode", tr.stat(tr.work+"/script").Mode(), os.FileMode(0o750))
	tr.equal("copied again", tr.mustBack().Copied, []string{})
	tr.mount.Sync()
	tr.holds(tr.cluster.Mount(tr.server, rig.MountOptions{}).Path("work"), want)
	tr.equal("conflicts", len(tr.conflicts()), 0)

	want["script"], want["new/deep/file"] = "later", "later"
	tr.write(tr.work, want)
	tr.equal("kept", tr.mustFill().Kept, []Kept{})
	want["diary"] = "more"
	tr.holds(tr.Device, want)
}

func TestBackTakesStrangeFoldersOnlyWhenAsked(t *testing.T) {
	want := files{"intro": "1", "figures/plot": "2"}
	tr := newTrip(t, want)
	tr.mount.Shell("mkdir work/empty")
	tr.write(tr.Device, files{"diary/2020": "private", "figures/holiday/beach": "private"})
	tr.mustFill()
	work := files{"outro": "3", "figures/new/chart": "4", "empty/first": "5"}
	private := files{"tax/return": "6", "tax/deep/receipt": "7", "diary/2021": "8", "figures/holiday/hotel": "9"}
	tr.write(tr.Device, work)
	tr.write(tr.Device, private)

	maps.Copy(want, work)
	for range 2 {
		tr.equal("new folders", tr.mustBack().NewFolders, []string{"diary", "figures/holiday", "tax"})
		tr.holds(tr.work, want)
		tr.mustFill()
	}
	tr.All = true
	tr.equal("new folders with All", tr.mustBack().NewFolders, []string{})
	maps.Copy(want, private)
	tr.holds(tr.work, want)

	tr.All = false
	tr.write(tr.Device, files{"tax/later": "10"})
	tr.equal("copied from a folder that has been taken", tr.mustBack().Copied, []string{"tax/later"})
}

func TestBackKeepsExtendedAttributes(t *testing.T) {
	tr := newTrip(t, files{"photo": "1"})
	tr.check(syscall.Setxattr(tr.work+"/photo", "user.rating", []byte("five"), 0))
	tr.mustFill()
	tr.write(tr.Device, files{"photo": "cropped"})
	tr.equal("copied", tr.mustBack().Copied, []string{"photo"})
	value := make([]byte, 10)
	size, err := syscall.Getxattr(tr.work+"/photo", "user.rating", value)
	tr.check(err)
	tr.equal("the attribute", string(value[:size]), "five")
}

func TestBackMakesConflictsThatRepairSettles(t *testing.T) {
	tr := newTrip(t, files{"a.txt": "1", "b.txt": "2", "gone/c": "3", "emptied": "4"})
	tr.mustFill()
	other := tr.cluster.Mount(tr.server, rig.MountOptions{})
	other.Shell("cd work; for f in a.txt b.txt twice; do printf theirs > $f; done; rm -r gone emptied")
	other.Sync()
	tr.mount.Sync()
	tr.write(tr.Device, files{"a.txt": "mine", "b.txt": "mine", "gone/c": "mine", "twice": "mine", "emptied": ""})

	// The first run cannot note what it did, so the second delivers the same again.
	tr.beforeChange = func() error { return syscall.EROFS }
	r, err := tr.Back(t.Context())
	if err == nil {
		t.Error("a read-only device gave no error")
	}
	tr.equal("conflicts", r.Conflicts, []string{"a.txt", "b.txt", "emptied", "gone/c", "twice"})
	tr.beforeChange = nil
	tr.mustBack()
	tr.mount.Sync()
	var kinds []api.ConflictKind
	for _, c := range tr.conflicts() {
		kinds = append(kinds, c.Kind)
	}
	tr.equal("kinds", kinds, []api.ConflictKind{api.BothChanged, api.BothChanged, api.ChangedAndDeleted, api.ChangedAndDeleted, api.BothChanged})
	other.Sync()
	tr.equal("conflicts on another host", other.Status().Conflicts, 5)

	for name, keep := range (files{"a.txt": "mine", "b.txt": "theirs", "gone/c": "mine", "twice": "mine", "emptied": "theirs"}) {
		tr.mount.Run("repair", tr.work+"/"+name, "--keep", keep)
	}
	want := files{"a.txt": "mine", "b.txt": "theirs", "gone/c": "mine", "twice": "mine"}
	tr.holds(tr.work, want)
	tr.mustFill()
	tr.holds(tr.Device, want)
}

func TestBackOfflineKeepsAnEditThatTheServerGotMeanwhile(t *testing.T) {
	tr := newTrip(t, files{"notes": "1"})
	tr.mustFill()
	tr.mount.Run("disconnect")
	other := tr.cluster.Mount(tr.server, rig.MountOptions{})
	other.Shell("printf theirs > work/notes")
	other.Sync()
	tr.write(tr.Device, files{"notes": "mine"})
	tr.equal("copied", tr.mustBack().Copied, []string{"notes"})

	tr.mount.Kill()
	tr.mount.Start()
	tr.use(tr.mount)
	tr.mount.Run("reconnect")
	tr.mount.Sync()
	conflicts := tr.conflicts()
	tr.equal("conflicts", len(conflicts), 1)
	tr.holds(tr.mount.Dir, files{"work/notes": "theirs", conflicts[0].Copy: "mine"})
}

func TestBackDoesNotReplaceAFileThatIsBeingWritten(t *testing.T) {
	tr := newTrip(t, files{"log": "1"})
	tr.mustFill()
	tr.write(tr.Device, files{"log": "mine"})
	f, err := os.OpenFile(tr.work+"/log", os.O_WRONLY, 0)
	tr.check(err)
	_, err = f.WriteString("2")
	tr.check(err)
	tr.equal("conflicts", tr.mustBack().Conflicts, []string{"log"})
	tr.check(f.Close())
	tr.holds(tr.mount.Dir, files{"work/log": "2", tr.conflicts()[0].Copy: "mine"})
}
