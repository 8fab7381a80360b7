package lookaside

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// These tests run in synctest bubbles: their clock is simulated and exact.

const wanted = "the wanted bytes"

func wantOf(data string) Want {
	ref := content.ChunkRef([]byte(data))
	return Want{Block: content.Piece{Ref: ref}, File: ref, Path: "file"}
}

// behaviour is what a fakeDevice does at the moment.
type behaviour struct {
	copies    []string
	delay     time.Duration
	readErr   error
	frozen    bool
	unplugged bool
	needsSHA1 bool
}

// A fakeDevice is a Source that offers the same copies for every block.
type fakeDevice struct {
	path string

	mu      sync.Mutex
	changed sync.Cond
	behaviour
	reads, opens, closes int
}

func (d *fakeDevice) set(change func(*behaviour)) {
	d.mu.Lock()
	defer d.mu.Unlock()
	change(&d.behaviour)
	d.changed.Broadcast()
}

// touch counts an access and, like a real device, ignores cancellation.
func (d *fakeDevice) touch(counter *int) behaviour {
	d.mu.Lock()
	defer d.mu.Unlock()
	*counter++
	for d.frozen {
		d.changed.Wait()
	}
	return d.behaviour
}

func (d *fakeDevice) count(counter *int) int {
	d.mu.Lock()
	defer d.mu.Unlock()
	return *counter
}

func (d *fakeDevice) Info() Info {
	d.mu.Lock()
	defer d.mu.Unlock()
	return Info{Path: d.path, Index: d.path + "/index", Kind: "fake", Entries: len(d.copies), NeedsSHA1: d.needsSHA1}
}

func (d *fakeDevice) MayHave(Want) bool { return d.Info().Entries > 0 }

func (d *fakeDevice) Copies(context.Context, Want) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		b := d.touch(&d.reads)
		for _, data := range b.copies {
			time.Sleep(b.delay)
			if !yield([]byte(data), b.readErr) {
				return
			}
		}
	}
}

func (d *fakeDevice) Older(_ context.Context, _ Want, buf []byte, offset int64) (int, error) {
	b := d.touch(&d.reads)
	if len(b.copies) == 0 {
		return 0, ErrNoFile
	}
	return copy(buf, b.copies[0][min(int(offset), len(b.copies[0])):]), nil
}

func (d *fakeDevice) Check(context.Context) error {
	if d.touch(new(int)).unplugged {
		return ErrAbsent
	}
	return nil
}

func (d *fakeDevice) Close() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closes++
	return nil
}

// A world is a machine with devices and a mount table.
type world struct {
	*testing.T
	*Set
	stateDir string

	mu      sync.Mutex
	devices map[string]*fakeDevice
	mounts  media.Table
}

func inWorld(t *testing.T, test func(*world)) {
	synctest.Test(t, func(t *testing.T) {
		w := &world{T: t, stateDir: t.TempDir() + "/lookaside", devices: map[string]*fakeDevice{}}
		w.remount()
		defer func() {
			w.check(w.Close())
			for _, d := range w.devices {
				d.set(func(b *behaviour) { b.frozen = false })
			}
			// Reads that were left behind must end before the bubble does.
			time.Sleep(time.Hour)
		}()
		test(w)
	})
}

// remount replaces the Set, as unmounting and mounting again does.
func (w *world) remount() {
	if w.Set != nil {
		w.check(w.Close())
	}
	env := newEnvironment(Options{Open: w.open})
	env.mounted = func() media.Table {
		w.mu.Lock()
		defer w.mu.Unlock()
		return w.mounts
	}
	w.Set = newSet(w.stateDir, env)
}

func (w *world) open(_ context.Context, r Request) (Source, error) {
	w.mu.Lock()
	d := w.devices[r.Path]
	w.mu.Unlock()
	if d == nil {
		return nil, ErrAbsent
	}
	b := d.touch(&d.opens)
	time.Sleep(b.delay)
	if b.unplugged {
		return nil, ErrAbsent
	}
	return d, nil
}

func (w *world) plug(path string, copies ...string) *fakeDevice {
	d := &fakeDevice{path: path, behaviour: behaviour{copies: copies}}
	d.changed.L = &d.mu
	w.mu.Lock()
	defer w.mu.Unlock()
	w.devices[path] = d
	return d
}

func (w *world) include(path string, copies ...string) *fakeDevice {
	d := w.plug(path, copies...)
	w.check(w.Include(w.Context(), path))
	return d
}

func (w *world) mount(mounts ...media.Mount) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.mounts = mounts
}

func (w *world) check(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// fetch reports whether the block was found, and how long that took.
func (w *world) fetch(linkCost time.Duration) (bool, time.Duration) {
	w.Helper()
	start := time.Now()
	block, ok := w.Fetch(w.Context(), wantOf(wanted), linkCost)
	if ok && string(block) != wanted {
		w.Fatalf("fetched %q", block)
	}
	return ok, time.Since(start)
}

func (w *world) summary() string {
	var sources []string
	for _, s := range w.List() {
		sources = append(sources, fmt.Sprintf("%s:%s", s.Source, s.State))
	}
	return fmt.Sprint(sources)
}

// await waits until the sources and their states are as given.
func (w *world) await(want string) {
	w.Helper()
	for deadline := time.Now().Add(5 * time.Minute); w.summary() != want; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			w.Fatalf("sources are %s, want %s", w.summary(), want)
		}
	}
}

var errBadSector = errors.New("input/output error")
