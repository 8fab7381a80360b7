package devices

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/mediatest"
	"github.com/caravanfs/caravanfs/lookaside"
)

// key returns an exFAT key that cfs carry has filled with the whole volume.
func (s *site) key() *mediatest.Medium {
	s.Helper()
	key, filler := mediatest.NewKey(s, 32<<20), s.mount(metered)
	filler.Run("carry", filler.Dir, key.Point)
	filler.Stop()
	return key
}

func TestFreshMountTakesAwkwardNamesFromACarriedExFATKey(t *testing.T) {
	tree := files{}
	for i, name := range []string{"Makefile", "makefile", "net/xt_MARK.c", "net/xt_mark.c", "Net/xt_mark.c", "a:b", "what?/aux.c"} {
		tree[name] = noise(i, 50_000)
	}
	tree["DISK"], tree["disk"] = noise(10, 600_000), noise(11, 600_000)
	s := newSite(t, tree)
	key := s.key()
	key.Eject()
	key.PlugElsewhere()
	s.mount(metered).include(key.Point).readFromSources()

	// Each stale file is the base for its own next version, not for its twin's.
	s.advance(revised(tree))
	s.mount(metered).include(key.Point).readWithin(named)
}

func TestRealDVDServesAndCanBeEjected(t *testing.T) {
	tree := project(10)
	tree[strings.Repeat("a long name ", 8)+"?"], tree["large"] = noise(50, 30_000), noise(51, 900_000)
	s := newSite(t, tree)
	for _, master := range []string{s.indexed(tree), s.folder(tree)} {
		dvd := mediatest.Burn(t, master)
		l := s.mount(metered).include(dvd.Point)
		l.await(dvd.Point, lookaside.Ready)
		l.readFromSources()
		dvd.Eject()
		l.await(dvd.Point, lookaside.Absent)
	}
}

func TestLosingTheDeviceInTheMiddleOfDiffChangesNothing(t *testing.T) {
	cfstest.Need(t, "diff")
	for name, test := range map[string]struct {
		lose  func(*mediatest.Medium)
		state lookaside.State
	}{
		"pulled out": {(*mediatest.Medium).Pull, lookaside.Absent},
		"frozen":     {(*mediatest.Medium).Freeze, lookaside.SetAside},
		"failing":    {(*mediatest.Medium).Break, lookaside.SetAside},
	} {
		t.Run(name, func(t *testing.T) {
			// The second half is longer than any read-ahead on a metered link.
			tree := files{"b": noise(2, 100)}
			for i := range 24 {
				tree[fmt.Sprintf("a/%02d", i)], tree[fmt.Sprintf("c/%02d", i)] = noise(100+i, 10_000), noise(200+i, 500_000)
			}
			s := newSite(t, tree)
			dvd := mediatest.Burn(t, s.indexed(tree))
			l := s.mount(metered).include(dvd.Point)

			// A lease on its copy of b holds diff there until the device is lost.
			reached, release := s.holdAt(s.source + "/b")
			diff, err := l.Spawn(l.Command("diff", "-r", s.source, l.Dir))
			s.check(err)
			cfstest.Eventually(t, "diff to be half way", reached)
			test.lose(dvd)
			release()
			s.check(diff.Wait())

			l.await(dvd.Point, test.state)
			if got := l.Status(); got.BytesFromLookaside < 24*10_000 || got.BytesFromServer < 500_000 {
				t.Errorf("the device was not lost in the middle: %+v", got)
			}
		})
	}
}

// holdAt makes any program that opens path wait until release.
func (s *site) holdAt(path string) (reached func() bool, release func()) {
	f, err := os.Open(path)
	s.check(err)
	// A child that is being started may share an earlier descriptor for an instant.
	cfstest.Eventually(s, "a lease", func() bool {
		_, err := unix.FcntlInt(f.Fd(), unix.F_SETLEASE, unix.F_WRLCK)
		return err == nil
	})
	reached = func() bool {
		lease, err := unix.FcntlInt(f.Fd(), unix.F_GETLEASE, 0)
		return err != nil || lease != unix.F_WRLCK
	}
	return reached, func() { s.check(f.Close()) }
}

func TestDeviceIsFoundAgainAtAnotherPath(t *testing.T) {
	s := newSite(t, project(10))
	key := s.key()
	l := s.mount(metered).include(key.Point)
	key.Eject()
	l.await(key.Point, lookaside.Absent)
	key.PlugElsewhere()
	l.await(key.Point, lookaside.Ready)
	l.readFromSources()
	key.Eject()
}

func TestAutoIncludesAMediumWhileItIsMounted(t *testing.T) {
	// It would also include, and hold open, the media of any test beside it.
	tree := files{"only here": noise(777, 300_000)}
	s := newLoneSite(t, tree)
	l := s.mount(metered)
	l.Run("lka", "--auto", "on")
	dvd := mediatest.Burn(t, s.indexed(tree))
	l.await(dvd.Point, lookaside.Ready)
	l.readFromSources()
	dvd.Eject()
	cfstest.Eventually(t, "the medium to be dropped", func() bool { return l.source(dvd.Point).Source == "" })
}
