package carry

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A history is a device filled from one version of a folder, and the next version.
type history struct {
	*trip
	// stale is a filled device to copy, and old and current what devices hold of each version.
	stale        string
	old, current files
}

func newHistory(t *testing.T) *history {
	const part = content.ChunkSize
	disk := noise(1, 2*part+10)
	h := &history{trip: newTrip(t, files{"same": "1", "edit": "2", "d/gone": "3", "disk": disk, "grows": "4"})}
	h.limitFiles(part)
	h.mustFill()
	h.stale, h.old = h.Device, h.read(h.Device)
	h.mount.Shell("rm -r work/d; touch work/same")
	h.write(h.work, files{"edit": "two", "e/new": "5", "disk": noise(2, part) + disk[part:part+5], "grows": noise(3, part+1)})
	h.copyStale()
	h.mustFill()
	h.current = h.read(h.Device)
	return h
}

func (h *history) copyStale() {
	h.Device = h.cluster.NewDir("device")
	_, err := h.mount.Output(h.mount.Command("cp", "-a", h.stale+"/.", h.Device))
	h.check(err)
}

// fillWith runs a fill, with at called before the n-th change to the device and
// all later ones. It reports whether there were that many.
func (h *history) fillWith(n int, at func(first bool) error) bool {
	steps := 0
	h.beforeChange = func() error {
		if steps++; steps < n {
			return nil
		}
		return at(steps == n)
	}
	_, err := h.Fill(h.Context())
	if h.beforeChange = nil; steps < n {
		h.check(err)
		if n < 10 {
			h.Fatalf("a fill has only %d steps", steps)
		}
	}
	return steps >= n
}

// A process that is killed makes no more changes either.
func pulledOut(bool) error { return syscall.ENODEV }

func TestFillCutShortAtAnyStepLeavesWholeFilesAndResumes(t *testing.T) {
	h := newHistory(t)
	for name, prepare := range map[string]func(){
		"refresh":    h.copyStale,
		"first fill": func() { h.Device = h.cluster.NewDir("device") },
	} {
		want := h.current
		if name == "first fill" {
			want = h.read(h.work)
		}
		for n := 1; ; n++ {
			if prepare(); !h.fillWith(n, pulledOut) {
				break
			}
			for at, data := range h.read(h.Device) {
				if data == "" || data != h.old[at] && data != want[at] {
					t.Fatalf("%s, step %d: %s is neither version", name, n, at)
				}
			}
			h.equal(fmt.Sprintf("kept after step %d of a %s", n, name), h.mustFill().Kept, []Kept{})
			h.holds(h.Device, want)
			h.indexed()
			drafts, _ := filepath.Glob(filepath.Join(h.Device, workFolder, draftPrefix+"*"))
			h.equal("drafts left", len(drafts), 0)
		}
	}
}

// editAll changes every file on the device, and takes the names that it is about to get.
func (h *history) editAll() files {
	edits := files{}
	for _, at := range slices.Concat(slices.Collect(maps.Keys(h.old)), slices.Collect(maps.Keys(h.current))) {
		edits[at] = "edited " + at
	}
	h.write(h.Device, edits)
	return edits
}

func (h *history) keeps(edits files, step int) {
	h.Helper()
	got := h.read(h.Device)
	for at, data := range edits {
		if got[at] != data {
			h.Fatalf("step %d: the edit to %s is lost", step, at)
		}
	}
}

func TestEditsAfterAFillCutShortAtAnyStepAreKept(t *testing.T) {
	h := newHistory(t)
	for n := 1; ; n++ {
		if h.copyStale(); !h.fillWith(n, pulledOut) {
			break
		}
		edits := h.editAll()
		h.equal(fmt.Sprint("files kept after step ", n), len(h.mustFill().Kept), len(edits))
		h.keeps(edits, n)
	}
}

func TestEditsMadeAtAnyStepOfAFillAreKept(t *testing.T) {
	h := newHistory(t)
	for n := 1; ; n++ {
		var edits files
		h.copyStale()
		if !h.fillWith(n, func(first bool) error {
			if first {
				edits = h.editAll()
			}
			return nil
		}) {
			break
		}
		h.keeps(edits, n)
		h.equal(fmt.Sprint("files kept after step ", n), len(h.mustFill().Kept), len(edits))
		h.keeps(edits, n)
	}
}

func TestNothingReachesTheMountPointOfADevicePulledOutAtAnyStep(t *testing.T) {
	h := newHistory(t)
	for n := 1; ; n++ {
		h.copyStale()
		if !h.fillWith(n, func(first bool) error {
			if first {
				h.check(os.Rename(h.Device, h.Device+".away"))
				h.check(os.Mkdir(h.Device, 0o755))
			}
			return nil
		}) {
			break
		}
		left, err := os.ReadDir(h.Device)
		h.check(err)
		h.equal(fmt.Sprint("entries in the mount point after step ", n), len(left), 0)
	}
}

func TestTornOrMisplacedRecordStillServes(t *testing.T) {
	h := newHistory(t)
	for name, damage := range map[string]func(record string) error{
		"torn": func(record string) error {
			data, err := os.ReadFile(record)
			h.write(filepath.Dir(record), files{filepath.Base(record): string(data) + "\x50\x00" + strings.Repeat("\x00", 20)})
			return err
		},
		"not renamed": func(record string) error { return os.Rename(record, filepath.Join(h.Device, nextRecordPath)) },
	} {
		h.copyStale()
		h.check(damage(filepath.Join(h.Device, recordPath)))
		h.mustFill()
		h.holds(h.Device, h.current)
		r := h.mustFill()
		h.equal(name+": written and kept", []int{r.Written, len(r.Kept)}, []int{0, 0})
	}
}
