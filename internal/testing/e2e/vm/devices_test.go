package vm

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

// chatter is more than names and a checkout take, and less than the devices' state.
const chatter = 30_000

// arriveWith returns a host that never passes its device over, however busy the machine.
func (s site) arriveWith(name, device string) host {
	h := s.host(name, "--metered")
	h.Run("lka", "+"+device)
	return h
}

func (h host) wantFromServer(most int64) {
	h.t.Helper()
	if s := h.Status(); s.BytesFromServer > most {
		h.t.Errorf("%s had %d bytes from the server and %d from its device", h.Name, s.BytesFromServer, s.BytesFromLookaside)
	}
}

func TestKeySuppliesTheResumeAndIsRefreshedInPlace(t *testing.T) {
	s := newSite(t)
	a, key := s.withCounter("alpha", 8<<20), s.NewDir("key")
	a.write(filepath.Join(key, "notes"), "not the VM's")
	a.resume()
	a.expect("+w+", "112")
	a.refuses(1, "not plugged in", "suspend", "--to", filepath.Join(key, "no", "such"))
	first := a.suspend("--to", key).Device
	if first.Bytes < 8<<20 || first.Written != first.Bytes || first.Missing+first.NoRoom != 0 {
		t.Fatalf("%+v", first)
	}
	a.Sync()

	b := s.arriveWith("beta", key)
	b.resume()
	b.expect("+wr", "333")
	b.wantFromServer(chatter)
	second := b.suspend("--to", key).Device
	if second.Written > first.Written/2 || second.Bytes < 8<<20 {
		t.Errorf("wrote %+v, and then %+v", first, second)
	}
	var held int64
	blocks, _ := filepath.Glob(key + "/caravanfs-blocks/*/*/*")
	for _, block := range blocks {
		info, err := os.Stat(block)
		cfstest.Check(t, err)
		held += info.Size()
	}
	if notes, _ := os.ReadFile(filepath.Join(key, "notes")); held != second.Bytes || string(notes) != "not the VM's" {
		t.Errorf("the key has %d bytes of blocks and the notes %q, after %+v", held, notes, second)
	}
}

func TestSmallKeyGetsWhatIsMostUrgent(t *testing.T) {
	s := newSite(t)
	need.Root(t)
	a, key := s.withCounter("alpha", 8<<20), s.NewDir("key")
	cfstest.Check(t, syscall.Mount("key", key, "tmpfs", 0, "size=5m"))
	a.resume()
	a.expect("+w", "11")
	a.suspend()
	a.resume()
	a.expect("+w", "22")
	tiny := s.NewDir("tiny")
	cfstest.Check(t, syscall.Mount("tiny", tiny, "tmpfs", 0, "size=200k"))
	a.refuses(1, "resuming may need", "suspend", "--to", tiny)
	if r := a.suspend("--to", key).Device; r.Missing != 0 || r.NoRoom == 0 {
		t.Fatalf("%+v", r)
	}
	a.Sync()

	b := s.arriveWith("beta", key)
	b.Shell("ls -R . >/dev/null")
	b.Run("disconnect")
	b.resume()
	b.expect("+wr", "333")
}

func TestFreshImageServesTheChunksThatHaveNotChanged(t *testing.T) {
	s := newSite(t)
	const size = 8 << 20
	a, dvd := s.withCounter("alpha", size), s.NewDir("dvd")
	counterImage(t, dvd, size)
	_, err := a.Cfs("mkindex", dvd)
	cfstest.Check(t, err)
	a.resume()
	a.press("+wo", untilItStops)
	a.suspend()
	a.Sync()

	b := s.arriveWith("beta", dvd)
	b.resume()
	b.expect("?", "1")
	_, err = os.ReadFile(b.history()[1].Folder + "/disk")
	cfstest.Check(t, err)
	b.wantFromServer(content.ChunkSize + chatter)
}

func TestResumeFetchesOnlyWhatIsUsedAndWhatTheLastResumeUsed(t *testing.T) {
	s := newSite(t)
	a := s.withCounter("alpha", 8<<20)
	a.resume()
	a.expect("+w", "11")
	a.suspend()
	a.Sync()

	// With so small a cache the disk is not fetched whole.
	b := s.host("beta", "--cache-size", "24M")
	b.resume()
	version := b.history()[1].Folder
	cfstest.Eventually(t, "all of the memory", func() bool { return b.cached(version+"/memory") == 16<<20 })
	// Offline the guest runs on, and waits for a block that is not here.
	b.Run("disconnect")
	b.expect("+", "2")
	unanswered := b.Command("cfs", "vm", "console", b.dir)
	unanswered.Stdin = strings.NewReader("r")
	if shown, err := b.Output(unanswered); shown != "" || err != nil {
		t.Fatalf("the guest read %q (%v) from a disk that should not be here", shown, err)
	}
	b.Run("reconnect")
	if shown := b.press("", 1); shown != "1" {
		t.Fatalf("the guest read %q", shown)
	}
	b.suspend()
	b.Sync()

	c := s.host("gamma", "--cache-size", "24M")
	c.resume()
	disk := c.history()[2].Folder + "/disk"
	cfstest.Eventually(t, "the chunk that the last resume read", func() bool { return c.cached(disk) > 0 })
	if cached := c.cached(disk); cached != content.ChunkSize {
		t.Errorf("%d bytes of the disk were fetched, want one chunk", cached)
	}
}
