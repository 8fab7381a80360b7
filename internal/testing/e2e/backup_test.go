package e2e

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// restoreInPlace replaces the server's folder with a backup, and serves that at the same address.
func (o *office) restoreInPlace(backups string, flags ...string) {
	o.t.Helper()
	s := o.server
	s.Kill()
	s.Data = filepath.Join(o.NewDir("restored"), "data")
	_, err := s.Cfs(append([]string{"restore", backups, "--data", s.Data}, flags...)...)
	check(o.t, err)
	s.Start()
}

func TestClientsKeepTheirNewerFilesAfterARestoreToAnEarlierPoint(t *testing.T) {
	old := files{"edited": "old", "saved": "old", "large": noise("large", 600*kib), "deleted": "old", "dir/moved": "old"}
	o := newOffice(t, old)
	ana, ben, backups := o.mount(), o.mount(), filepath.Join(o.Dir(), "backups")
	o.server.Run("backup", backups)
	ana.Shell(`echo first >edited; mkdir -p new/deep; echo first >new/deep/twice; echo saved >tmp; mv tmp saved
		rm deleted; mv dir renamed; echo born >renamed/born; ln -s edited link; printf patch | dd of=large bs=1 seek=300000 conv=notrunc status=none`)
	settle(t, ana, ben)
	// Ben stays behind with versions that are newer than the backup, and older than Ana's.
	wantContent(t, ben.Path("edited"), "first\n")
	wantContent(t, ben.Path("new/deep/twice"), "first\n")
	ben.Run("disconnect")
	ana.Shell("echo second >edited; echo second >new/deep/twice")
	large := read(t, ana.Path("large"))
	settle(t, ana)
	o.server.Run("backup", backups)
	ana.Run("disconnect")
	ana.Shell("echo pending >new/pending")

	o.restoreInPlace(backups, "--number", "1")
	settle(t, ben, ana, ben)
	ben.Run("flushobject", ben.Dir)
	// Ben has offered a version of edited before Ana could repeat her edits, and so those go to his conflict copy.
	wantFiles(t, files{
		"edited": "old", "edited.conflict-" + ben.Name: "second\n", "link": "old", "saved": "saved\n", "large": large,
		"renamed/moved": "old", "renamed/born": "born\n", "new/pending": "pending\n", "new/deep/twice": "second\n",
	}, ben)
	wantEqual(t, "the path in conflict", onlyConflict(t, ben).Path, "edited")
	wantEqual(t, "the count of files that Ben takes for lost", len(ben.Status().Rejected), 0)
	cfstest.SameTrees(t, ana.Dir, ben.Dir)
}

func TestBackupCollectsGoldenCopiesOrNamesThem(t *testing.T) {
	o := newOffice(t, nil)
	s, backups := o.server, filepath.Join(o.Dir(), "backups")
	s.Run("volume", "policy", "main", "stationary")
	s.Restart("--log-level", "debug")
	m, link := o.mountFar(testbed.Shape{}, "--host", "laptop")
	kept := files{"photos/raw": noise("raw", 600*kib), "note": "note"}
	kept.writeTo(t, m.Dir)
	settle(t, m)
	m.Run("disconnect")
	out, err := s.Server.Run("backup", backups, "--wait", "0")
	wantRefusal(t, err, 1, "golden copies", "laptop")
	wantText(t, out, "MISSING main: photos/raw: its content is only on laptop", "MISSING main: note")
	out, err = s.Cfs("restore", backups, "--data", o.NewDir("partial"))
	wantRefusal(t, err, 1, "lacks the content of 2 file versions", "laptop")
	wantText(t, out, "MISSING main: photos/raw", "MISSING main: note")
	_, err = s.Cfs("restore", backups, "--files", "note", "--to", o.NewDir("found"))
	wantRefusal(t, err, 1, "lacks 1 item", "note")

	check(t, link.SetShape(testbed.Shape{Rate: 2 * testbed.Mbps}))
	settle(t, m)
	kept["later"] = "later"
	write(t, m.Path("later"), "later")
	settle(t, m)
	wantText(t, s.Run("backup", backups, "--wait", "90s", "--keep", "1"), "Added backup 2", "Removed 1 older backup")
	// On so slow a link, the host has had to tell the server that it is still at work.
	wantText(t, s.Log(), "Keepers/Supplying")
	m.Kill()
	o.restoreInPlace(backups)
	fresh := o.mount()
	kept.wantIn(t, fresh.Dir)
	wantCheck(t, s.Server.Run, nil, nil)
	if hosts := fresh.Run("host", "list"); strings.Contains(hosts, "laptop") {
		t.Errorf("the restored server counts on a host that has let go:\n%s", hosts)
	}
}

// backUpUnderLoad takes a backup while each of the mounts makes, rewrites, renames and deletes files.
func backUpUnderLoad(t *testing.T, s *cfstest.Server, backups string, mounts ...*cfstest.Mount) {
	t.Helper()
	ctx, stop := context.WithCancel(t.Context())
	defer stop()
	var (
		writers errgroup.Group
		rounds  atomic.Int64
	)
	for _, m := range mounts {
		writers.Go(func() (err error) {
			dir := m.Path(m.Name)
			err = os.Mkdir(dir, 0o755)
			for i := 0; ctx.Err() == nil && err == nil; i++ {
				name := filepath.Join(dir, fmt.Sprint(i%20))
				if err = os.WriteFile(name+".tmp", []byte(noise(fmt.Sprint(dir, i), i%7*i%5*70*kib+i)), 0o644); err == nil && i%4 == 3 {
					err = os.Remove(name + ".tmp")
				} else if err == nil {
					err = os.Rename(name+".tmp", name)
				}
				if err == nil {
					err = syncMount(ctx, m)
				}
				rounds.Add(1)
			}
			if ctx.Err() != nil {
				return nil
			}
			return err
		})
	}
	more := func() {
		enough := rounds.Load() + int64(loadRounds()*len(mounts))
		cfstest.Eventually(t, "the writers", func() bool { return rounds.Load() >= enough })
	}
	more()
	s.Run("backup", backups)
	more()
	stop()
	check(t, writers.Wait())
	settle(t, mounts...)
}

// wantPastOf checks that a restored server's volume is a state that another has passed through, and not its last.
func wantPastOf(t *testing.T, original, restored *cfstest.Mount) {
	t.Helper()
	then := restored.Status().Sequence
	if now := original.Status().Sequence; then >= now {
		t.Fatalf("the backup is of state %d, and the writers stopped at %d", then, now)
	}
	cfstest.SameTrees(t, original.Path(fmt.Sprint(".snapshots/@", then)), restored.Dir)
}

func TestBackupUnderLoadRestoresToPostgreSQLAndBackWithTheOldKeys(t *testing.T) {
	tree := noiseFiles("imported", 10*loadRounds(), 3*kib).with(files{"large": noise("large", 600*kib)})
	o := newOffice(t, tree)
	first, backups, key := o.server, filepath.Join(o.Dir(), "backups"), filepath.Join(o.Dir(), "ana.key")
	first.Run("user", "add", "ana", "--out", key)
	first.Run("acl", "set", "main", "ana", "write")
	first.Run("snapshot", "schedule", "set", "main", "yearly", "--every", "366d", "--keep", "2")
	mount := func(s *cfstest.Server) *cfstest.Mount { return o.Mount(s, rig.MountOptions{Key: key}) }
	onFirst := mount(first)
	cfstest.Eventually(t, "the scheduled snapshot", func() bool { return len(names(t, onFirst.Path(".snapshots"))) > 0 })
	backUpUnderLoad(t, first, backups, onFirst)

	store, operator := o.Services().NewStore(), o.NewHost()
	store.Key, operator.Env = first.Key, append(operator.Env, store.Env()...)
	restore := append([]string{"restore", backups, "--trust-users"}, store.Flags()...)
	_, err := operator.Cfs(restore...)
	check(t, err)
	second := o.ServeOn(store)
	onSecond := mount(second)
	wantPastOf(t, onFirst, onSecond)
	onFirst.Kill()
	_, err = operator.Cfs(restore...)
	wantRefusal(t, err, 1, "overwrites nothing")
	wantCheck(t, second.Server.Run, nil, nil)

	backUpUnderLoad(t, second, backups, onSecond)
	o.restoreInPlace(backups)
	_, err = o.server.Cfs("login", o.server.Addr, "--key", key)
	wantRefusal(t, err, 1, "suspended", "cfs user resume")
	wantText(t, o.server.Run("user", "list"), "suspended user")
	wantText(t, o.server.Run("user", "resume", "--all"), "Resumed 1 user")
	onThird := mount(o.server)
	wantPastOf(t, onSecond, onThird)
	tree.wantIn(t, onThird.Path(".snapshots/"+names(t, onThird.Path(".snapshots"))[0]))
	var schedules []struct{ Name string }
	check(t, json.Unmarshal([]byte(o.server.Run("snapshot", "schedule", "list", "main", "--json")), &schedules))
	wantEqual(t, "the restored schedules", fmt.Sprint(schedules), "[{yearly}]")
}

// loadRounds is how many files each writer makes before and after a backup.
func loadRounds() int {
	rounds := 3
	_, _ = fmt.Sscan(os.Getenv("CARAVANFS_BACKUP_LOAD"), &rounds) // unset is the default
	return rounds
}

func syncMount(ctx context.Context, m *cfstest.Mount) error {
	control, _, err := client.Find(m.Dir)
	if err == nil {
		_, err = control.Sync(ctx, 90*time.Second)
	}
	return err
}

func TestBackupTakesAFolderThatHasVanishedForAnUnpluggedDisk(t *testing.T) {
	o := newOffice(t, files{"f": "text"})
	disk := o.NewDir("disk")
	backups := filepath.Join(disk, "caravan")
	o.server.Run("backup", backups)
	check(t, os.RemoveAll(backups))
	_, err := o.server.Server.Run("backup", backups)
	wantRefusal(t, err, 1, "not mounted", "--new")
	wantNames(t, disk)
	wantText(t, o.server.Run("backup", backups, "--new"), "Added backup 1")
}

func TestUpkeepRefusesMistakesAndLeavesNothing(t *testing.T) {
	o := newOffice(t, files{"f": "text"})
	s, missing, backups := o.server, filepath.Join(o.Dir(), "missing"), filepath.Join(o.Dir(), "backups")
	s.Run("backup", backups)
	about := []string{"--server", s.Addr, "--key", s.Key}
	for _, c := range []struct {
		status int
		words  string
		args   []string
	}{
		{1, "other things than backups", append([]string{"backup", o.source}, about...)},
		{2, "at least 1", append([]string{"backup", missing, "--keep", "0"}, about...)},
		{1, "holds no backups", []string{"restore", o.source, "--data", missing}},
		{1, "no backup 7", []string{"restore", backups, "--number", "7", "--data", missing}},
		{1, "in use", []string{"restore", backups, "--data", s.Data}},
		{2, "--data DIR", []string{"restore", backups}},
		{2, "--to DIR", []string{"restore", backups, "--files", "f"}},
		{2, "or else", []string{"restore", backups, "--files", "f", "--to", missing, "--data", missing}},
		{1, `no "g"`, []string{"restore", backups, "--files", "g", "--to", missing}},
		{1, "not empty", []string{"restore", backups, "--files", "f", "--to", o.source}},
		{2, "--all", append([]string{"user", "resume"}, about...)},
		{1, "no server's data folder", []string{"check", "--data", missing}},
		{1, "no cache", []string{"check", "--cache", missing}},
		{2, "with --data", []string{"check", s.Data}},
		{1, missing, append([]string{"check", "--repair", "--from", missing}, about...)},
		{2, "cannot start a snapshot's name", append([]string{"snapshot", "schedule", "set", "main", "a/b", "--every", "1d", "--keep", "1"}, about...)},
	} {
		_, err := s.Cfs(c.args...)
		wantRefusal(t, err, c.status, c.words)
	}
	if _, err := os.Stat(missing); err == nil {
		t.Error("a refused command has made its folder")
	}
	wantNames(t, o.source, "f")
}
