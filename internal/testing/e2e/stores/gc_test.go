package stores

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

func TestHistoryLastsItsTimeAndSnapshotsLonger(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s := c.Serve("--keep-history", "2w")
	m := c.Mount(s, rig.MountOptions{})
	write(t, m, "kept", noise(1, mib/2))
	m.Run("snapshot", "create", "early")
	write(t, m, "passing", noise(2, 2*mib))
	m.Sync()
	cfstest.Check(t, errors.Join(os.Remove(m.Path("kept")), os.Remove(m.Path("passing"))))
	m.Sync()

	s.Restart()
	if done := gc(t, s); done.Kept != 14*24*3600 || done.Volumes[0].Bytes != 0 {
		t.Errorf("after a start without the flag: %+v", done)
	}
	if gcAll(t, s); logSize(s) > mib {
		t.Errorf("the log still has %d bytes", logSize(s))
	}
	fresh := c.Mount(s, rig.MountOptions{})
	if _, err := os.Stat(fresh.Path(".snapshots/@0")); !errors.Is(err, fs.ErrNotExist) {
		t.Errorf("a collected state gives %v", err)
	}
	fresh.Run("snapshot", "restore", "early")
	wantFile(t, fresh, "kept", noise(1, mib/2))

	s.Run("volume", "delete", "main", "--force")
	s.Restart("--gc-every", "1s")
	cfstest.Eventually(t, "the server to free the deleted volume by itself", func() bool { return logSize(s) < mib/8 })
}

func TestPinKeepsWhatAnOfflineEditRestsOnUntilItIsReleased(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s := c.Serve()
	desk, old := c.Mount(s, rig.MountOptions{Name: "desk"}), noise(1, mib)
	write(t, desk, "image", old)
	write(t, desk, "note", []byte("first"))
	desk.Sync()
	away := map[string]*cfstest.Mount{}
	for _, name := range []string{"laptop", "drawer"} {
		away[name] = c.Mount(s, rig.MountOptions{Name: name, Flags: []string{"--whole-file-size", "1"}})
		wantFile(t, away[name], "note", []byte("first"))
	}
	laptop, drawer := away["laptop"], away["drawer"]
	cfstest.Eventually(t, "three pins", func() bool { return strings.Count(s.Run("pin", "list", "main"), "admin") == 3 })
	// It replaces a whole chunk, and has none of the others.
	edit := noise(2, mib/4)
	f, err := os.OpenFile(laptop.Path("image"), os.O_WRONLY, 0)
	cfstest.Check(t, err)
	// The children that are started meanwhile close their copies of it, which saves and does not publish.
	_, err = f.Write(edit)
	laptop.Run("disconnect")
	drawer.Run("disconnect")
	cfstest.Check(t, errors.Join(err, f.Close()))
	write(t, drawer, "note", []byte("from the drawer"))

	desk.Shell("rm image note; echo later > new")
	desk.Sync()
	s.Run("pin", "release", "main", "drawer")
	gcAll(t, s, "laptop")
	laptop.Run("reconnect")
	laptop.Sync()
	gcAll(t, s)
	desk.Sync()
	wantFile(t, desk, "image", slices.Concat(edit, old[len(edit):]))

	// The log that it would need has gone, and so has the record of its file.
	drawer.Run("reconnect")
	drawer.Sync()
	desk.Sync()
	wantFile(t, desk, "note", []byte("from the drawer"))
	cfstest.SameTrees(t, desk.Dir, drawer.Dir)
	if _, err := s.Server.Run("pin", "release", "main", "nobody"); !strings.Contains(cfstest.Failure(t, err).Stderr, "cfs pin list main") {
		t.Errorf("got %v", err)
	}
}

func TestCopyOutOfAnEarlierStatePinsIt(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s := c.Serve()
	desk := c.Mount(s, rig.MountOptions{Name: "desk"})
	write(t, desk, "image", noise(1, mib))
	desk.Sync()
	then := desk.Status().Sequence
	desk.Shell("rm image")
	desk.Sync()
	laptop := c.Mount(s, rig.MountOptions{Name: "laptop"})
	laptop.Run("fork")
	laptop.Shell(fmt.Sprintf("cp .snapshots/@%d/image back", then))
	cfstest.Eventually(t, "the pin to go back", func() bool {
		return regexp.MustCompile(fmt.Sprintf(`laptop +admin +@%d `, then)).MatchString(s.Run("pin", "list", "main"))
	})
	gcAll(t, s, "laptop")
	laptop.Run("merge")
	wantFile(t, laptop, "back", noise(1, mib))
}

func TestChunksOfAFileLargerThanTheCacheOutlastACollection(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	s := c.Serve()
	m, data := c.Mount(s, rig.MountOptions{Name: "small", Flags: []string{"--cache-size", "8MiB"}}), noise(1, 10*mib)
	// No record names the file's content before its last writer has gone.
	writer := m.Command("sh", "-c", `exec cat > "$0"`, m.Path("large"))
	in, err := writer.StdinPipe()
	cfstest.Check(t, errors.Join(err, writer.Start()))
	_, err = in.Write(data)
	cfstest.Check(t, err)
	if done := gc(t, s, "--keep", "0").Volumes[0]; done.Bytes > 0 || len(done.HeldBy) != 1 || logSize(s) < mib {
		t.Errorf("with %d bytes on the server: %+v", logSize(s), done)
	}
	cfstest.Check(t, errors.Join(in.Close(), writer.Wait()))
	m.Sync()
	wantFile(t, m, "large", data)
}

func TestCollectionMakesRoomOnAFullDisk(t *testing.T) {
	t.Parallel()
	need.Root(t)
	c := cfstest.New(t)
	s, disk := c.Serve(), c.NewDir("disk")
	s.Stop()
	cfstest.Check(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=10m"))
	s.Data = filepath.Join(disk, "data")
	s.Key = filepath.Join(s.Data, "admin.key")
	s.Start()
	m := c.Mount(s, rig.MountOptions{Name: "only"})
	write(t, m, "a", noise(1, 4*mib))
	m.Sync()
	write(t, m, "a", nil)
	m.Sync()
	write(t, m, "b", noise(2, 3*mib))
	m.AwaitStatus("the disk to fill", func(status api.Status) bool { return strings.Contains(status.Problem, "no space") })
	// The work that waits for room must not hold back the history that takes it.
	gcAll(t, s)
	m.Sync()
	s.Run("check")
}

func TestDeletionsAndCollectionFreeADiskThatAnotherProgramHasFilled(t *testing.T) {
	t.Parallel()
	need.Root(t)
	c := cfstest.New(t)
	s, disk := c.Serve(), c.NewDir("disk")
	s.Stop()
	cfstest.Check(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=30m"))
	s.Data = filepath.Join(disk, "data")
	s.Key = filepath.Join(s.Data, "admin.key")
	s.Start()
	m := c.Mount(s, rig.MountOptions{Name: "only"})
	// What stays is more than the reserve, and lies between what goes.
	const files = 160
	data := noise(1, files*100_000)
	for i, part := range slices.Collect(slices.Chunk(data, 100_000)) {
		write(t, m, fmt.Sprint(i), part)
	}
	m.Sync()
	if err := os.WriteFile(filepath.Join(disk, "other"), make([]byte, 30*mib), 0o600); !errors.Is(err, unix.ENOSPC) {
		t.Fatalf("filling the disk gave %v", err)
	}
	for i := 0; i < files; i += 2 {
		cfstest.Check(t, os.Remove(m.Path(fmt.Sprint(i))))
	}
	m.Sync()
	gcAll(t, s)
	write(t, m, "new", noise(2, 3*mib))
	m.Sync()
	s.Run("check")
}
