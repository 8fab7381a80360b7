package lookaside

import (
	"context"
	"slices"
	"strings"
	"testing"
	"time"
)

func freeze(b *behaviour) { b.frozen = true }
func thaw(b *behaviour)   { b.frozen = false }

func TestFrozenSourceIsSetAsideAndTheReadFinishesElsewhere(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/frozen", wanted)
		w.include("/good", wanted)
		d.set(freeze)
		if ok, took := w.fetch(0); !ok || took > w.env.stall {
			w.Errorf("first read: found %v after %v", ok, took)
		}
		time.Sleep(time.Hour)
		if ok, took := w.fetch(0); !ok || took > 0 || w.summary() != "[/frozen:set aside /good:ready]" {
			w.Errorf("later read: found %v after %v with %s", ok, took, w.summary())
		}
		d.set(thaw)
		w.await("[/frozen:ready /good:ready]")
	})
}

func TestFrozenSourceHangsNoCall(t *testing.T) {
	calls := map[string]func(*world){
		"Older":   func(w *world) { w.Older(w.Context(), wantOf(wanted), 0, 1, 0) },
		"Exclude": func(w *world) { w.check(w.Exclude("/key")) },
		"Include": func(w *world) {
			if err := w.Include(w.Context(), "/key"); err == nil || err.Error() != "/key: it does not answer" {
				w.Errorf("got %v", err)
			}
		},
		"remount": func(w *world) {
			w.remount()
			for range 100 {
				w.fetch(0)
			}
		},
	}
	for name, call := range calls {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.include("/key", wanted).set(freeze)
				start := time.Now()
				if call(w); time.Since(start) > w.env.openStall {
					w.Errorf("took %v", time.Since(start))
				}
			})
		})
	}
}

func TestFrozenSourceStrandsOneOpeningOnly(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/key", wanted)
		d.set(freeze)
		w.remount()
		time.Sleep(time.Hour)
		if opens := d.count(&d.opens); opens != 2 {
			w.Errorf("opened %d times", opens)
		}
		d.set(thaw)
		w.await("[/key:ready]")
	})
}

func TestCancelledFetchReturnsAndBlamesNoOne(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/key", wanted).set(func(b *behaviour) { b.delay = time.Second })
		ctx, cancel := context.WithCancel(w.Context())
		time.AfterFunc(time.Millisecond, cancel)
		if _, ok := w.Fetch(ctx, wantOf(wanted), 0); ok {
			w.Error("waited for the device")
		}
		time.Sleep(2 * w.env.stall)
		if w.summary() != "[/key:ready]" {
			w.Errorf("got %s", w.summary())
		}
	})
}

func TestEndlessStaleCopiesEndInBoundedTime(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/key", slices.Repeat([]string{"stale"}, 1000)...).set(func(b *behaviour) { b.delay = time.Second })
		if _, took := w.fetch(0); took > w.env.openStall {
			w.Errorf("took %v", took)
		}
	})
}

func TestRepeatedErrorsSetASourceAsideButOneDoesNot(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/key", wanted)
		fail := func(err error) {
			d.set(func(b *behaviour) { b.readErr = err })
			w.fetch(0)
		}
		for range 2 * maxFailures {
			fail(errBadSector)
			fail(nil)
		}
		if !w.Active() {
			w.Fatal("set aside for occasional errors")
		}
		for range maxFailures {
			fail(errBadSector)
		}
		if s := w.List()[0]; w.Active() || s.State != SetAside || !strings.Contains(s.Problem, errBadSector.Error()) {
			w.Errorf("got %+v", s)
		}
		w.await("[/key:ready]")
	})
}

func TestSourceThatKeepsFailingIsTriedLessAndLess(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/key", wanted)
		d.set(func(b *behaviour) { b.readErr = errBadSector })
		for range 600 {
			w.fetch(0)
			time.Sleep(time.Second)
		}
		if reads := d.count(&d.reads); reads < 2*maxFailures || reads > 60 {
			w.Errorf("%d reads in ten minutes", reads)
		}
	})
}

func TestUnpluggedSourceIsAbsentAndComesBack(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/key", wanted)
		d.set(func(b *behaviour) { b.unplugged = true })
		w.await("[/key:absent]")
		if ok, _ := w.fetch(0); ok || w.Active() {
			w.Error("an absent source is in use")
		}
		w.remount()
		w.await("[/key:absent]")
		d.set(func(b *behaviour) { b.unplugged = false })
		w.await("[/key:ready]")
	})
}
