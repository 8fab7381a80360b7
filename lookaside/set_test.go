package lookaside

import (
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func TestStaleHitGoesOnToTheNextCopyThenTheNextSource(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/empty")
		w.include("/stale", "edited", strings.ToUpper(wanted))
		w.include("/good", "", wanted, "never read")
		w.include("/last", wanted)
		if ok, _ := w.fetch(0); !ok {
			w.Fatal("not found")
		}
		want := []Stats{
			{Source: "/empty", Kind: "fake", State: Ready, Attempts: 1},
			{Source: "/stale", Kind: "fake", State: Ready, Entries: 2, Attempts: 1, StaleHits: 2},
			{Source: "/good", Kind: "fake", State: Ready, Entries: 3, Attempts: 1, StaleHits: 1, Hits: 1, BytesSaved: int64(len(wanted))},
			{Source: "/last", Kind: "fake", State: Ready, Entries: 1},
		}
		if got := w.List(); !slices.Equal(got, want) {
			w.Errorf("got  %+v\nwant %+v", got, want)
		}
	})
}

func TestSourcesKeepTheirOrderAcrossRemounts(t *testing.T) {
	inWorld(t, func(w *world) {
		b := w.include("/b")
		w.include("/not-utf8-\xff")
		gone := w.include("/gone")
		w.include("/a")
		w.check(w.Include(w.Context(), "/b/"))
		w.check(w.Exclude("/gone/index"))
		if b.count(&b.closes) != 1 || gone.count(&gone.closes) != 1 {
			w.Error("a replaced or excluded source was left open")
		}
		w.remount()
		w.await("[/b:ready /not-utf8-\xff:ready /a:ready]")

		if err := w.Exclude("/gone"); err == nil || !strings.Contains(err.Error(), "/gone is not included") {
			w.Errorf("excluding twice: %v", err)
		}
		w.check(w.Clear())
		w.remount()
		if w.Active() || len(w.List()) > 0 {
			w.Errorf("after Clear: %s", w.summary())
		}
	})
}

func TestFailedIncludeChangesNothing(t *testing.T) {
	inWorld(t, func(w *world) {
		if w.Include(w.Context(), "/nothing") == nil {
			w.Error("included what is not there")
		}
		w.check(os.WriteFile(w.stateDir, nil, 0o600))
		d := w.plug("/key")
		if err := w.Include(w.Context(), "/key"); err == nil || d.count(&d.closes) != 1 {
			w.Errorf("with nowhere to remember it: %v", err)
		}
		w.await("[]")
	})
}

func TestFirstReadAfterARemountWaitsForTheIndex(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.plug("/key", wanted)
		d.set(func(b *behaviour) { b.delay, b.needsSHA1 = 100*time.Millisecond, true })
		w.check(w.Include(w.Context(), "/key"))
		w.remount()
		if w.summary() != "[/key:loading]" || !w.Active() || !w.NeedsSHA1() {
			w.Errorf("while loading: %s, active %v, needs SHA-1 %v", w.summary(), w.Active(), w.NeedsSHA1())
		}
		if ok, _ := w.fetch(time.Second); !ok {
			w.Error("the first read missed the device")
		}
	})
}

func TestOlderReadsRangesFromTheFirstSourceWithTheFile(t *testing.T) {
	inWorld(t, func(w *world) {
		old := strings.Repeat("0123456789", content.ChunkSize/4)
		size := int64(len(old))
		w.include("/empty")
		if _, ok := w.Older(w.Context(), wantOf(wanted), 0, 1, 0); ok {
			w.Error("found a file in an empty source")
		}
		w.include("/old", old)
		for _, r := range [][2]int64{{0, math.MaxInt64}, {3, 4}, {1, content.ChunkSize}, {size - 2, 9}, {size + 1, 9}, {0, 0}} {
			rest := old[min(r[0], size):]
			got, ok := w.Older(w.Context(), wantOf(wanted), r[0], r[1], 0)
			if !ok || string(got) != rest[:min(r[1], int64(len(rest)))] {
				w.Errorf("range %v: %d bytes, %v", r, len(got), ok)
			}
		}
	})
}

func TestOlderOfASmallFileTakesLittleMemory(t *testing.T) {
	inWorld(t, func(w *world) {
		old := strings.Repeat("x", 1000)
		w.include("/old", old)
		got, _ := w.Older(w.Context(), wantOf(wanted), 0, 2*content.ChunkSize, 0)
		if string(got) != old || cap(got) > 2*len(old) {
			w.Errorf("%d of %d bytes came in a buffer of %d", len(got), len(old), cap(got))
		}
	})
}

func TestListFromANewerVersionIsNotOverwrittenUntilCleared(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/key")
		w.check(os.WriteFile(filepath.Join(w.stateDir, storeName), []byte(storeMagic+"\x07"), 0o600))
		w.remount()
		if err := w.Include(w.Context(), "/key"); err == nil || !strings.Contains(err.Error(), "newer version (7)") {
			w.Errorf("got %v", err)
		}
		w.check(w.Clear())
		w.check(w.Include(w.Context(), "/key"))
	})
}

func FuzzSavedState(f *testing.F) {
	f.Add(encodeState(savedState{auto: true, sources: []record{{Path: "/key", ID: "id", NeedsSHA1: true}}}))
	f.Fuzz(func(t *testing.T, data []byte) {
		state, err := decodeState(data)
		if err != nil {
			return
		}
		if again, err := decodeState(encodeState(state)); err != nil || !reflect.DeepEqual(again, state) {
			t.Fatalf("%+v came back as %+v, %v", state, again, err)
		}
	})
}
