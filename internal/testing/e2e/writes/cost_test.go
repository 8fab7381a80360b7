package writes

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func wantAtMost(t *testing.T, what string, got, most int) {
	t.Helper()
	t.Logf("%s: %d bytes", what, got)
	if got > most {
		t.Errorf("%s is %d bytes, want at most %d", what, got, most)
	}
}

func TestScatteredWritesTakeTheRoomOfWhatWasWritten(t *testing.T) {
	t.Parallel()
	// As whole chunks they would take twice the disk.
	const writes = 128
	s := newSite(t, nil)
	disk := s.smallDisk(writes * chunk / 2)
	a := s.host(disk.cacheFlag(), cacheSize(tinyCache))
	a.disconnect()
	f, want := a.open("image"), make([]byte, writes*chunk)
	cfstest.Check(t, f.Truncate(10<<30))
	for at := 0; at < len(want); at += chunk {
		copy(want[at:], noise(fmt.Sprint(at), page))
		_, err := f.WriteAt(want[at:at+page], int64(at))
		cfstest.Check(t, err)
	}
	cfstest.Check(t, f.Close())
	wantAtMost(t, "the cache", diskUsage(disk.cache()), tinyCache)

	archive := filepath.Join(a.Home, "work.tar")
	a.Run("checkpointml", "-o", archive)
	wantAtMost(t, "the archive", diskUsage(archive), 2*writes*page)

	a.reconnect()
	a.sync()
	unpacked := s.NewDir("unpacked")
	a.Shell("tar -xf " + archive + " -C " + unpacked)
	for _, path := range []string{s.host().Path("image"), filepath.Join(unpacked, "image")} {
		f, err := os.Open(path)
		cfstest.Check(t, err)
		got := make([]byte, len(want))
		_, err = f.ReadAt(got, 0)
		cfstest.Check(t, errors.Join(err, f.Close(), compare(got, want, 0)))
	}
}

func TestRandomWritesSendLittleMoreThanWasWritten(t *testing.T) {
	t.Parallel()
	const writes = 500
	want := noise("image", tinyCache*3/2)
	s := newSite(t, files{"image": want})
	a := s.host(cacheSize(tinyCache))
	f, random := a.open("image"), rand.New(rand.NewPCG(1, 2))
	for i := range writes {
		at := random.IntN(len(want)/page) * page
		copy(want[at:], noise(fmt.Sprint(i), page))
		_, err := f.WriteAt(want[at:at+page], int64(at))
		cfstest.Check(t, err)
	}
	cfstest.Check(t, f.Close())
	a.sync()
	wantAtMost(t, "what was sent", int(a.status().BytesToServer), writes*page*3/2)
	s.host().want(files{"image": want})
}

func TestSyncedLogIsPublishedAsItGrowsAndCostsTheServerLittle(t *testing.T) {
	t.Parallel()
	const lines, lineSize, published = 200, 200, 25
	want := noise("log", chunk/2)
	s := newSite(t, files{"log": want})
	a, b := s.host(), s.host()
	before := diskUsage(s.server.Data)
	f := a.open("log")
	for i := 1; i <= lines; i++ {
		line := noise(fmt.Sprint(i), lineSize)
		_, err := f.WriteAt(line, int64(len(want)))
		cfstest.Check(t, errors.Join(err, f.Sync()))
		want = append(want, line...)
		if i == lines {
			cfstest.Eventually(t, "the open log to arrive", func() bool { return slices.Equal(b.read("log"), want) })
		} else if i%(lines/published) == 0 {
			a.sync()
		}
	}
	// A copy of the chunk for each of those versions would take four times as much.
	wantAtMost(t, "the server's growth", diskUsage(s.server.Data)-before, published*chunk/2/4)
}

// liveHeap asks a daemon that was started with CARAVANFS_VITALS set to its home. Unlike
// resident memory, the figure is the same under the race detector.
func (h *host) liveHeap() (size int) {
	h.t.Helper()
	reports := filepath.Join(h.Home, "*.txt")
	earlier, _ := filepath.Glob(reports)
	report := filepath.Join(h.Home, fmt.Sprintf("%d-%d.txt", h.Pid(), len(earlier)+1))
	cfstest.Check(h.t, h.Signal(syscall.SIGUSR1))
	cfstest.Eventually(h.t, report, func() bool {
		text, _ := os.ReadFile(report)
		_, err := fmt.Sscanf(string(text), "live heap: %d\n", &size)
		return err == nil
	})
	return size
}

// This test is not parallel, since the programs that other tests start would save its files.
func TestHolesAndOpenFilesTakeBoundedMemory(t *testing.T) {
	const holes, openFiles = 48, 384
	data := noise("data", chunk)
	s := newSite(t, files{"image": slices.Repeat(data, holes)})
	a := s.host()
	a.Env = append(a.Env, "CARAVANFS_VITALS="+a.Home)
	a.Restart()
	idle := a.liveHeap()

	image := a.open("image")
	for i := range int64(holes) {
		cfstest.Check(t, unix.Fallocate(int(image.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, i*chunk+page, page))
	}
	wantAtMost(t, "the memory for holes", a.liveHeap()-idle, holes*chunk/2)

	for i := range openFiles {
		name := fmt.Sprint(i)
		f := a.open(name)
		if i%2 == 0 {
			cfstest.Check(t, os.Remove(a.Path(name)))
		}
		_, err := f.Write(data[1:])
		cfstest.Check(t, err)
	}
	// They have been given 96 MiB, and the daemon's budget for buffers is 64.
	wantAtMost(t, "the memory for open files, of which half have no name", a.liveHeap()-idle, 80*mib)
	// Saving them all would only take time.
	a.Kill()
}
