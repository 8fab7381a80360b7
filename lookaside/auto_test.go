package lookaside

import (
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/media"
)

var key = media.Mount{ID: 1, Point: "/media/KEY", Type: "vfat"}

func TestAutoFollowsWhatIsMounted(t *testing.T) {
	inWorld(t, func(w *world) {
		others := []media.Mount{
			{ID: 2, Point: "/media/frozen", Type: "vfat"},
			{ID: 3, Point: "/home/ana/work", Type: "fuse.caravanfs"},
			{ID: 4, Point: "/mnt/office", Type: "nfs4"},
			{ID: 5, Point: "/media/no-index", Type: "vfat"},
		}
		w.plug(others[0].Point).set(freeze)
		w.plug(others[1].Point)
		w.plug(others[2].Point)
		w.plug(key.Point, wanted)
		w.check(w.SetAuto(true))
		w.remount()
		if !w.Auto() {
			w.Fatal("auto was forgotten")
		}
		w.mount(append(others, key)...)
		w.await("[/media/KEY:ready]")
		if ok, _ := w.fetch(0); !ok || !w.List()[0].Auto {
			w.Errorf("found %v in %+v", ok, w.List())
		}
		w.mount(others...)
		w.await("[]")
	})
}

func TestMediaAreLeftAloneUnlessAutoIsOn(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.plug(key.Point)
		w.mount(key)
		time.Sleep(time.Minute)
		if d.count(&d.opens) > 0 {
			w.Error("opened a medium unasked")
		}
		w.check(w.SetAuto(true))
		w.await("[/media/KEY:ready]")
		w.check(w.SetAuto(false))
		w.await("[]")
		w.remount()
		w.await("[]")
	})
}

func TestExcludedMediumStaysOutUntilItIsPluggedInAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		w.plug(key.Point)
		w.check(w.SetAuto(true))
		time.Sleep(time.Minute)
		w.mount(key)
		w.await("[/media/KEY:ready]")
		w.check(w.Exclude(key.Point))
		time.Sleep(time.Minute)
		w.await("[]")
		w.mount(media.Mount{ID: 9, Point: key.Point, Type: key.Type})
		w.await("[/media/KEY:ready]")
	})
}

func TestAutoDoesNotDoubleOrDropAnIncludedMedium(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include(key.Point)
		w.mount(key)
		w.check(w.SetAuto(true))
		time.Sleep(time.Minute)
		w.mount()
		time.Sleep(time.Minute)
		if list := w.List(); len(list) != 1 || list[0].Auto {
			w.Errorf("got %+v", list)
		}
	})
}
