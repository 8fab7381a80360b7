package device

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/testing/mediatest"
	"github.com/caravanfs/caravanfs/lookaside"
)

// These tests mount real images, and so run on the real clock.

func TestRealDVDServesFilesWhoseNamesItCut(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	long := strings.Repeat("a long name ", 8)
	tree := files{long + "1.txt": "one", long + "2.txt": "two", long + "folder/what?": "three", "disk": large}
	master := h.newDevice(tree)
	h.mkindex(master, index.Options{})
	dvd := mediatest.Burn(t, master)
	if _, err := os.Stat(dvd.Point + "/" + long + "1.txt"); err == nil {
		t.Fatal("the DVD kept the long name")
	}
	h.include(dvd.Point)
	h.requireAll(tree)
	dvd.Eject()
	h.await(lookaside.Absent)
}

func TestRealDeviceThatFreezesOrDiesOnlyCostsTime(t *testing.T) {
	t.Parallel()
	h := newHost(t)
	tree := files{}
	for i := range 10 {
		tree[fmt.Sprint(i)] = fmt.Sprint("file ", i)
	}
	master := h.newDevice(tree)
	h.mkindex(master, index.Options{})
	dvd := mediatest.Burn(t, master)
	h.include(dvd.Point)
	h.include(master)
	state := func() lookaside.State { return h.List()[0].State }

	dvd.Freeze()
	h.eventually("setting aside", func() bool {
		h.requireAll(tree)
		return state() == lookaside.SetAside
	})
	dvd.Thaw()
	h.eventually("recovery", func() bool { return state() == lookaside.Ready })

	dvd.Break()
	h.eventually("setting aside", func() bool {
		h.requireAll(tree)
		return state() == lookaside.SetAside
	})
}

func TestRealExFATKeyIsIndexedAndServes(t *testing.T) {
	t.Parallel()
	h, key := newHost(t), mediatest.NewKey(t, 16<<20).Point
	h.write(key, sample)
	h.mkindex(key, index.Options{})
	// The same size, and as soon as can be: only the time can give it away.
	edited := files{"readme": "READ ME"}
	h.write(key, edited)
	report, err := index.Build(t.Context(), key, index.Options{})
	if err != nil || report.Hashed != 1 {
		t.Errorf("rerun: %+v, %v", report, err)
	}
	h.include(key)
	h.requireAll(files{"readme": edited["readme"], "img/disk": large})
}
