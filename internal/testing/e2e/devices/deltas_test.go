package devices

import (
	"strings"
	"testing"
)

// The most traffic, as a share of the tree, when the server knows the base by
// name, and when it must be described.
const (
	named     = 0.03
	described = 0.12
)

func TestWithoutABaseTheWholeTreeCrossesTheLink(t *testing.T) {
	s := newSite(t, revised(project(30)))
	if c := s.mount(metered).read(); c.fromServer < sizeOf(s.tree) {
		t.Errorf("%d bytes cost %+v, so the other tests prove nothing", sizeOf(s.tree), c)
	}
}

func TestVersionThatTheVolumeOnceHeldIsABase(t *testing.T) {
	old := project(60)
	s := newSite(t, old)
	s.advance(revised(old))
	s.mountSlowly().include(s.indexed(old)).readWithin(named)
	s.mountSlowly().include(s.folder(old)).readWithin(named)
}

func TestVersionThatTheVolumeNeverHeldIsABase(t *testing.T) {
	old := project(60)
	s := newSite(t, revised(old))
	s.mountSlowly().include(s.indexed(old)).readWithin(described)
	s.mountSlowly().include(s.folder(old)).readWithin(described)
}

func TestBasesAreFoundUnderAnotherFolderAndInASubtree(t *testing.T) {
	old := project(30)
	s := newSite(t, revised(old))
	deeper, subtree := files{}, files{}
	for name, data := range old {
		deeper["backup/project-1.0/"+name], subtree[strings.TrimPrefix(name, "src/")] = data, data
	}
	s.mount(metered).include(s.indexed(deeper)).readWithin(described)
	s.mount(metered).include(s.indexed(subtree)).readWithin(described)
}

func TestLargeFileWithAnInsertionComesMostlyFromTheDevice(t *testing.T) {
	old := files{"images/disk": noise(1, 6<<20)}
	for name, test := range map[string]struct {
		held  bool
		share float64
	}{"once held": {true, 0.01}, "never held": {false, 0.05}} {
		t.Run(name, func(t *testing.T) {
			first := revised(old)
			if test.held {
				first = old
			}
			s := newSite(t, first)
			s.advance(revised(old))
			// The third before the insertion has its chunks unchanged.
			if c := s.mount(metered).include(s.indexed(old)).readWithin(test.share); c.fromLookaside < 2<<20 {
				t.Errorf("the device supplied %d bytes", c.fromLookaside)
			}
		})
	}
}

func TestOlderVersionInTheCacheIsABaseBothWays(t *testing.T) {
	old := project(30)
	old["large"] = noise(100, 1<<20)
	s := newSite(t, old)
	reader, writer := s.mount(metered), s.mount(metered)
	reader.read()
	writer.read()

	sent := writer.Status().BytesToServer
	s.tree = revised(old)
	s.write(writer.Dir, s.tree)
	writer.Sync()
	if sent = writer.Status().BytesToServer - sent; float64(sent) > described*float64(sizeOf(s.tree)) {
		t.Errorf("uploading small edits to %d bytes took %d", sizeOf(s.tree), sent)
	}
	before := reader.Status().BytesFromServer
	reader.Sync()
	reader.read()
	if got := reader.Status().BytesFromServer - before; float64(got) > named*float64(sizeOf(s.tree)) {
		t.Errorf("fetching small edits to %d bytes took %d", sizeOf(s.tree), got)
	}
}
