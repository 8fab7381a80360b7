package devices

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/mediatest"
)

func (s *site) says(output string, phrases ...string) {
	s.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(output, phrase) {
			s.Errorf("%q is not in:\n%s", phrase, output)
		}
	}
}

func TestCarryReportsEditsAndBringsThemBack(t *testing.T) {
	s := newSite(t, files{"mine": "1", "both": "2"})
	l, device := s.mount(metered), s.cluster.NewDir("device")+"/new folder"
	s.says(l.Run("carry", l.Dir, device, "--json"), `"written":2`, `"kept":[]`)
	s.write(device, files{"mine": "edit", "both": "edit"})
	l.Shell("echo theirs > both")
	s.says(l.Run("carry", l.Dir, device), device+"/mine", device+"/both", "--back")
	s.says(l.Run("carry", l.Dir, device, "--back"), "copied      "+l.Path("mine"), "conflict    "+l.Path("both"))
	s.says(l.Run("conflicts"), l.Path("both"))
	l.Run("repair", l.Path("both"), "--keep", "mine")
	if got := l.Shell("ls -A; cat both mine"); got != "both\nmine\neditedit" {
		t.Errorf("the volume has %q", got)
	}

	s.write(device, files{"tax/return": "private"})
	s.says(l.Run("carry", l.Dir, device, "--back"), "new folder  "+device+"/tax", "--all")
	s.says(l.Run("carry", l.Dir, device, "--back", "--all"), "copied      "+l.Path("tax/return"))
	l.Shell("rm -r tax")

	_, err := l.Cfs("carry", l.Dir, device, "--back", "--follow")
	if got := cfstest.Failure(t, err); got.Status != 2 {
		t.Errorf("wrong usage gave %v", got)
	}
	s.check(os.RemoveAll(device))
	_, err = l.Cfs("carry", l.Dir, device)
	s.says(cfstest.Failure(t, err).Stderr, device, "not plugged in", "--new")
	s.says(l.Run("carry", l.Dir, device, "--new"), "wrote 2 files")
}

func TestCarryFailsWhileAFileIsMissingFromTheDevice(t *testing.T) {
	s := newSite(t, files{"note": "1", "talk": noise(1, 9<<20)})
	l, key := s.mount(metered), mediatest.NewKey(t, 8<<20)
	output, err := l.Cfs("carry", l.Dir, key.Point)
	s.says(cfstest.Failure(t, err).Stderr, "talk", "no room")
	s.says(output, "wrote 1 file")

	occupied := s.cluster.NewDir("occupied")
	s.write(occupied, files{"note": "another"})
	_, err = l.Cfs("carry", l.Dir, occupied)
	s.says(cfstest.Failure(t, err).Stderr, "note", "something else has its name")
}

func TestFileOverTheDevicesLimitIsCarriedInPartsAndServes(t *testing.T) {
	cfstest.Need(t, "prlimit")
	s := newSite(t, files{"a": noise(1, 1000), "disk": noise(2, 5<<19)})
	l, device := s.mount(metered), s.cluster.NewDir("device")
	// This limit fails a write just as FAT32's does, with EFBIG.
	_, err := l.Output(l.Command("prlimit", "--fsize=1100000", cfstest.Binary(t), "carry", l.Dir, device))
	s.check(err)
	if got := l.Shell("cd " + device + "; ls; cat disk.part* | cmp - " + l.Path("disk")); got != "a\ndisk.part00001\ndisk.part00002\ndisk.part00003\n" {
		t.Errorf("the device has %q", got)
	}
	s.mount(metered).include(device).readFromSources()
}

func TestKilledCarryIsFinishedByTheNext(t *testing.T) {
	s := newSite(t, project(100))
	l, device := s.mountSlowly(), s.cluster.NewDir("device")
	first, err := l.Spawn(l.Command("cfs", "carry", l.Dir, device))
	s.check(err)
	s.check(first.Await(func() bool {
		drafts, _ := filepath.Glob(device + "/.caravanfs-carry/draft-*")
		return len(drafts) > 0
	}))
	first.Kill()
	var report carry.Report
	s.check(json.Unmarshal([]byte(l.Run("carry", l.Dir, device, "--json")), &report))
	if report.Files != 100 || report.Written == 0 || len(report.Kept) > 0 {
		t.Errorf("%+v", report)
	}
	cfstest.SameTrees(t, s.source+"/src", device+"/src", rig.FolderTimes)
}

func TestFollowKeepsOneKeyCurrentAsItComesAndGoes(t *testing.T) {
	s := newSite(t, files{"notes": "1"})
	l, other, key := s.mount(metered), s.mount(metered), mediatest.NewKey(t, 16<<20)
	follow, err := l.Spawn(l.Command("cfs", "carry", l.Dir, key.Point, "--follow"))
	s.check(err)
	gets := func(name, want string, earlier ...string) {
		t.Helper()
		cfstest.Eventually(t, name+" on the key", func() bool { return !follow.Running() || cfstest.Holds(t, key.Point+"/"+name, want, earlier...) })
		if !follow.Running() {
			t.Fatalf("it ended: %s", follow.Log())
		}
	}
	gets("notes", "1")
	other.Shell("printf 2 > notes")
	gets("notes", "2", "1")

	key.Eject()
	cfstest.Eventually(t, "it to miss the key", func() bool { return strings.Contains(follow.Log(), "waiting for it") })
	l.Run("disconnect")
	l.Shell("printf 3 > offline")
	if left, _ := os.ReadDir(key.Point); len(left) > 0 {
		t.Errorf("the mount point has %v", left)
	}
	key.Plug()
	gets("offline", "3")
	s.check(follow.Stop())
}
