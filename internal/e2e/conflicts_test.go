package e2e

import (
	"io/fs"
	"maps"
	"path/filepath"
	"regexp"
	"testing"

	"github.com/caravanfs/caravanfs/internal/rig"
	"github.com/caravanfs/caravanfs/internal/rig/cfstest"
	"github.com/caravanfs/caravanfs/venus"
)

// A quarrel is two hosts that have changed one tree apart.
type quarrel struct {
	*office
	early, late *cfstest.Mount
}

func newQuarrel(t *testing.T, early, late string) quarrel {
	t.Helper()
	o := newOffice(t, files{"f.txt": "base\n", "x/in": "x\n", "y/in": "y\n"})
	q := quarrel{o, o.Mount(o.server, rig.MountOptions{Name: "early"}), o.Mount(o.server, rig.MountOptions{Name: "late"})}
	cfstest.SameTrees(t, o.source, q.late.Dir)
	q.late.Run("disconnect")
	q.early.Shell(early)
	q.late.Shell(late)
	settle(t, q.early, q.late, q.early)
	return q
}

var conflictTime = regexp.MustCompile(`-\d{8}T\d{6}`)

// wantFiles checks all the files of each host, with the times left out of conflict copies' names.
func wantFiles(t *testing.T, want files, hosts ...*cfstest.Mount) {
	t.Helper()
	for _, m := range hosts {
		got := files{}
		check(t, filepath.WalkDir(m.Dir, func(path string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() {
				got[conflictTime.ReplaceAllString(path[len(m.Dir)+1:], "")] = read(t, path)
			}
			return err
		}))
		if !maps.Equal(got, want) {
			t.Fatalf("%s has %q, want %q", m.Name, got, want)
		}
	}
}

func TestEachKindOfConflictKeepsBothSidesAndIsListedOnEveryHost(t *testing.T) {
	t.Parallel()
	folders := files{"x/in": "x\n", "y/in": "y\n"}
	base := folders.with(files{"f.txt": "base\n"})
	edits := folders.with(files{"f.txt": "E\n", "f.conflict-late.txt": "L\n"})
	for name, c := range map[string]struct {
		early, late string
		want        files
		// disputed is the path in conflict, if there is one.
		disputed string
	}{
		"different names":        {"echo E > e", "echo L > l", base.with(files{"e": "E\n", "l": "L\n"}), ""},
		"identical edits":        {"echo S > f.txt; echo S > new", "echo S > f.txt; echo S > new", folders.with(files{"f.txt": "S\n", "new": "S\n"}), ""},
		"same new folder":        {"mkdir n; echo E > n/e", "mkdir n; echo L > n/l", base.with(files{"n/e": "E\n", "n/l": "L\n"}), ""},
		"edit and rename":        {"mv f.txt x/g", "echo L > f.txt", folders.with(files{"x/g": "L\n"}), ""},
		"two edits":              {"echo E > f.txt", "echo L > f.txt", edits, "f.txt"},
		"two saves by rename":    {"echo E > t; mv t f.txt", "echo L > t; mv t f.txt", edits, "f.txt"},
		"edit, save by rename":   {"echo E > f.txt", "echo L > t; mv t f.txt", edits, "f.txt"},
		"save by rename, edit":   {"echo E > t; mv t f.txt", "echo L > f.txt", edits, "f.txt"},
		"delete, edit":           {"rm f.txt", "echo L > f.txt", folders.with(files{"f.txt": "L\n"}), "f.txt"},
		"edit, delete":           {"echo E > f.txt", "rm f.txt", folders.with(files{"f.txt": "E\n"}), "f.txt"},
		"delete of parent, edit": {"rm -r x", "echo L > x/in", base.with(files{"x/in": "L\n"}), "x/in"},
		"edit, delete of parent": {"echo E > x/in", "rm -r x", base.with(files{"x/in": "E\n"}), "x/in"},
		"two creates":            {"echo E > n", "echo L > n", base.with(files{"n": "E\n", "n.conflict-late": "L\n"}), "n"},
		"file, folder":           {"echo E > n", "mkdir n; echo L > n/l", base.with(files{"n": "E\n", "n.conflict-late/l": "L\n"}), "n"},
		"folder, file":           {"mkdir n; echo E > n/e", "echo L > n", base.with(files{"n/e": "E\n", "n.conflict-late": "L\n"}), "n"},
		"renames to one name":    {"mv x/in n", "mv y/in n", files{"f.txt": "base\n", "n": "x\n", "n.conflict-late": "y\n"}, "n"},
		"renames into a cycle":   {"mv x y/", "mv y x/", files{"f.txt": "base\n", "y/in": "y\n", "y/x/in": "x\n"}, ""},
	} {
		t.Run(name, func(t *testing.T) {
			q := newQuarrel(t, c.early, c.late)
			hosts := []*cfstest.Mount{q.early, q.late, q.mount()}
			wantFiles(t, c.want, hosts...)
			for _, m := range hosts {
				if c.disputed == "" {
					wantNoConflicts(t, m)
				} else {
					wantEqual(t, "the path in conflict on "+m.Name, onlyConflict(t, m).Path, c.disputed)
				}
			}
		})
	}
}

func TestRepairSettlesAConflictForEveryHost(t *testing.T) {
	t.Parallel()
	const edit, remove = "echo E > f.txt", "rm f.txt"
	for name, c := range map[string]struct {
		early, repairer string
		keep            venus.Keep
		want            files
	}{
		"late keeps its edit":      {edit, "late", venus.KeepMine, files{"f.txt": "L\n"}},
		"late gives way":           {edit, "late", venus.KeepTheirs, files{"f.txt": "E\n"}},
		"early keeps its edit":     {edit, "early", venus.KeepMine, files{"f.txt": "E\n"}},
		"early gives way":          {edit, "early", venus.KeepTheirs, files{"f.txt": "L\n"}},
		"both are kept":            {edit, "late", venus.KeepBoth, files{"f.txt": "E\n", "f.conflict-late.txt": "L\n"}},
		"early keeps its deletion": {remove, "early", venus.KeepMine, nil},
		"late takes the deletion":  {remove, "late", venus.KeepTheirs, nil},
		"late undoes the deletion": {remove, "late", venus.KeepMine, files{"f.txt": "L\n"}},
	} {
		t.Run(name, func(t *testing.T) {
			q := newQuarrel(t, c.early, "echo L > f.txt")
			m := map[string]*cfstest.Mount{"early": q.early, "late": q.late}[c.repairer]
			// A host must know its own side also after a remount.
			m.Restart()
			wantText(t, m.Run("conflicts"), m.Path("f.txt"), "mine:", "cfs repair")
			m.Run("repair", m.Path("f.txt"), "--keep", string(c.keep))
			settle(t, m, q.early, q.late)
			wantFiles(t, files{"x/in": "x\n", "y/in": "y\n"}.with(c.want), q.early, q.late)
			wantNoConflicts(t, q.early, q.late)
		})
	}
}

func TestRepairRefusesWhatIsNotAConflictOrAChoice(t *testing.T) {
	q := newQuarrel(t, "echo E > f.txt", "echo L > f.txt")
	wantRefusal(t, attempt(q.late, "repair", "x/in", "--keep", "mine"), 1, "x/in", "not in conflict")
	wantRefusal(t, attempt(q.late, "repair", "f.txt"), 2, "--keep")
	wantRefusal(t, attempt(q.late, "repair", "f.txt", "--keep", "ours"), 2, "--keep")
	wantEqual(t, "the count of conflicts", q.late.Status().Conflicts, 1)
}
