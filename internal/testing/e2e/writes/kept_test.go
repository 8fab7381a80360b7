package writes

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/sys/kernel"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// patched returns a copy of base with data at an offset.
func patched(base, data []byte, at int) []byte {
	result := slices.Clone(base)
	copy(result[at:], data)
	return result
}

// mapAndClose maps a file and closes it, so that no later call can report an error.
func (h *host) mapAndClose(f *os.File, size int) *mapping {
	h.t.Helper()
	m, err := mapFile(f, size)
	cfstest.Check(h.t, errors.Join(err, f.Close()))
	return m
}

// deliver brings a host back online, and checks its files there and on a new host.
func (s *site) deliver(h *host, want files) {
	s.t.Helper()
	h.reconnect()
	h.sync()
	h.want(want)
	s.host().want(want)
}

func TestOfflineChangesToUncachedContentArrive(t *testing.T) {
	t.Parallel()
	old, news, bulk := noise("old", 8*chunk), noise("news", 5000), noise("bulk", tinyCache*3/2)
	s := newSite(t, files{"written": old, "punched": old, "cut": old, "mapped": old, "bulk": bulk})
	a := s.host(cacheSize(tinyCache))
	m := a.mapAndClose(a.open("mapped"), len(old))
	_, err := m.load(make([]byte, len(news)), 3*chunk)
	cfstest.Check(t, err)
	// That evicts the chunk, and leaves the kernel its pages.
	a.want(files{"bulk": bulk})
	a.disconnect()

	_, err = m.store(news, 3*chunk)
	cfstest.Check(t, errors.Join(err, m.close()))
	written, punched := a.open("written"), a.open("punched")
	_, err = written.WriteAt(news, chunk-100)
	cfstest.Check(t, errors.Join(err, written.Sync(), written.Close()))
	err = unix.Fallocate(int(punched.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 100, 2*chunk)
	cfstest.Check(t, errors.Join(err, punched.Close()))
	cfstest.Check(t, os.Truncate(a.Path("cut"), 2*chunk+100))

	s.deliver(a, files{
		"written": patched(old, news, chunk-100),
		"punched": patched(old, zeros[:2*chunk], 100),
		"cut":     old[:2*chunk+100],
		"mapped":  patched(old, news, 3*chunk),
	})
}

func TestFullCacheRefusesCallsWithoutTraceAndKeepsWhatItPromised(t *testing.T) {
	t.Parallel()
	old, reserved := noise("old", 3*chunk), noise("reserved", 2*mib)
	s := newSite(t, files{"refused": old, "mapped": old})
	a := s.host(cacheSize(tinyCache))
	a.want(files{"refused": old, "mapped": old})
	refused, allocated := a.open("refused"), a.open("allocated")
	m, stored := a.mapAndClose(a.open("mapped"), len(old)), patched(old, []byte("stored"), chunk)
	a.disconnect()
	wantErrno(t, unix.Fallocate(int(allocated.Fd()), 0, 0, 4*tinyCache), syscall.ENOSPC)
	cfstest.Check(t, unix.Fallocate(int(allocated.Fd()), 0, 0, int64(len(reserved))))
	a.fillCache("filler")

	// The kernel treats whole pages, parts of pages and the end of the file each in its own way.
	for _, at := range []int{0, chunk + 100, len(old) - 100} {
		_, err := refused.WriteAt(noise("news", 16*page), int64(at))
		wantErrno(t, err, syscall.ENOSPC)
		a.want(files{"refused": old})
	}
	if kernel.AtLeast(7, 3) {
		old = refusePartsOfPages(t, refused, old)
	}
	// A hole may or may not need room, but must be made whole or not at all.
	punched := old
	err := unix.Fallocate(int(refused.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 100, 2*chunk)
	if err == nil {
		punched = patched(old, zeros[:2*chunk], 100)
	} else {
		wantErrno(t, err, syscall.ENOSPC)
	}
	_, err = m.store([]byte("stored"), chunk)
	cfstest.Check(t, errors.Join(err, m.close()))
	_, err = allocated.Write(reserved)
	cfstest.Check(t, errors.Join(err, allocated.Close(), refused.Close()))

	s.deliver(a, files{"refused": punched, "allocated": reserved, "mapped": stored})
}

// refusePartsOfPages makes writes within one page to a full cache, and returns what the file then holds.
func refusePartsOfPages(t *testing.T, f *os.File, want []byte) []byte {
	t.Helper()
	got := make([]byte, page)
	// The cache may have room for a few such writes.
	try := func(at int) (refused bool) {
		news := noise(fmt.Sprint(rand.Uint64()), page-2)
		_, err := f.WriteAt(news, int64(at+1))
		refused = err != nil
		if refused {
			wantErrno(t, err, syscall.ENOSPC)
		} else {
			want = patched(want, news, at+1)
		}
		_, err = f.ReadAt(got, int64(at))
		cfstest.Check(t, cmp.Or(err, compare(got, want[at:at+page], at)))
		return refused
	}
	for refusals := 0; refusals < 20; {
		if refusals%2 == 1 {
			cfstest.Check(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		}
		if try(rand.IntN(len(want)/page) * page) {
			refusals++
		}
	}

	// The kernel saves a page that a mapping has changed, with whatever a write has put there.
	m, err := mapFile(f, page)
	cfstest.Check(t, err)
	_, err = m.store([]byte("!"), 0)
	cfstest.Check(t, err)
	want = patched(want, []byte("!"), 0)
	try(0)
	cfstest.Check(t, m.close())
	return want
}

func TestLostStoreIsToldAndNotPublished(t *testing.T) {
	t.Parallel()
	s := newSite(t, nil)
	a := s.host(s.smallDisk(tinyCache+2*mib).cacheFlag(), cacheSize(tinyCache))
	f := a.open("memory")
	cfstest.Check(t, f.Truncate(int64(len(zeros))))
	m := a.mapAndClose(f, len(zeros))
	a.sync()
	a.disconnect()
	// That is more than the whole disk.
	_, err := m.store(noise("stores", len(zeros)), 0)
	cfstest.Check(t, errors.Join(err, m.close()))

	a.reconnect()
	for _, command := range [][]string{{"status"}, {"sync"}, {"checkpointml", "-o", t.TempDir()}} {
		out, err := a.Mount.Mount.Run(command...)
		if said := out + cfstest.Failure(t, err).Stderr; !strings.Contains(said, "memory") {
			t.Errorf("cfs %s does not name the file:\n%s", command, said)
		}
	}
	s.host().want(files{"memory": zeros})
}

// keepWriting has another process write to a file and keep it open. If this
// process did, each program that a test starts would close the file.
func (h *host) keepWriting(name string, data []byte, at int) {
	h.t.Helper()
	cmd := h.Command("dd", "of="+h.Path(name), "bs=4096", fmt.Sprint("seek=", at), "oflag=seek_bytes", "conv=notrunc")
	input, err := cmd.StdinPipe()
	cfstest.Check(h.t, err)
	_, err = h.Spawn(cmd)
	cfstest.Check(h.t, err)
	_, err = input.Write(data)
	cfstest.Check(h.t, err)
	cfstest.Eventually(h.t, "the write to "+name, func() bool {
		got, _ := os.ReadFile(h.Path(name))
		return len(got) >= at+len(data) && slices.Equal(got[at:at+len(data)], data)
	})
}

func TestWritesToOpenFilesSurviveTheDaemonsDeath(t *testing.T) {
	t.Parallel()
	old, news := noise("old", chunk+1000), noise("news", 3000)
	s := newSite(t, files{"log": old, "database": old})
	a := s.host()
	a.keepWriting("new", news, 0)
	a.keepWriting("log", news, len(old))
	a.keepWriting("database", news, 100)
	// The promise is one of time, so there is no condition to wait for.
	time.Sleep(keptAfter)
	a.Kill()
	a.Start()

	a.sync()
	conflicts := a.conflicts()
	if len(conflicts) != 1 || conflicts[0].Path != "database" {
		t.Fatalf("the conflicts are %+v, want one about the database", conflicts)
	}
	s.deliver(a, files{
		"new":             news,
		"log":             slices.Concat(old, news),
		"database":        old,
		conflicts[0].Copy: patched(old, news, 100),
	})
}

func TestFullDiskGetsOutOfItByUploading(t *testing.T) {
	t.Parallel()
	s := newSite(t, nil)
	a := s.host(s.smallDisk(16 * mib).cacheFlag())
	a.disconnect()
	a.fillCache("filler")
	kept := files{"filler": a.read("filler")}
	if len(kept["filler"]) < 2*mib {
		t.Fatalf("only %d bytes fitted", len(kept["filler"]))
	}
	a.reconnect()
	kept["later"] = noise("later", 4*mib)
	cfstest.Check(t, os.WriteFile(a.Path("later"), kept["later"], 0o644))
	s.deliver(a, kept)
}
