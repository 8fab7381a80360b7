package devices

import (
	"encoding/json"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/lookaside"
)

type files = map[string]string

var (
	slowLink = testbed.Shape{Rate: 10 * testbed.Mbps, RoundTrip: 40 * time.Millisecond}
	// On a metered link a source is never passed over, however busy the machine.
	metered = rig.MountOptions{Flags: []string{"--metered"}}
)

// noise does not compress, so only a source or a delta can save traffic.
func noise(seed, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(seed), byte(seed >> 8)}).Read(data)
	return string(data)
}

// project returns count files of 20 KB under src, with the same few names in each folder.
func project(count int) files {
	tree := files{}
	for i := range count {
		tree[fmt.Sprintf("src/part%02d/file%d.c", i/5, i%5)] = noise(i, 20_000)
	}
	return tree
}

// revised returns tree with a line inserted into every file.
func revised(tree files) files {
	next := files{}
	for name, data := range tree {
		next[name] = data[:len(data)/3] + "a new line\n" + data[len(data)/3:]
	}
	return next
}

func sizeOf(tree files) (size int64) {
	for _, data := range tree {
		size += int64(len(data))
	}
	return size
}

// A site is a server whose volume holds a tree.
type site struct {
	*testing.T
	cluster *cfstest.Cluster
	server  *cfstest.Server
	// source is the imported folder, which holds tree.
	source string
	tree   files
}

func newSite(t *testing.T, tree files) *site {
	t.Parallel()
	return newLoneSite(t, tree)
}

// newLoneSite is for a test that must not run beside others.
func newLoneSite(t *testing.T, tree files) *site {
	s := &site{T: t, cluster: cfstest.New(t), tree: tree}
	s.source = s.folder(tree)
	s.server = s.cluster.Serve("--import", s.source)
	return s
}

// advance makes tree the volume's next version.
func (s *site) advance(tree files) {
	s.tree = tree
	s.write(s.source, tree)
	s.server.Restart("--import", s.source)
}

func (s *site) check(err error) { s.Helper(); cfstest.Check(s, err) }

func (s *site) write(folder string, tree files) {
	s.Helper()
	for name, data := range tree {
		path := filepath.Join(folder, name)
		s.check(os.MkdirAll(filepath.Dir(path), 0o755))
		s.check(os.WriteFile(path, []byte(data), 0o644))
	}
}

func (s *site) folder(tree files) string {
	folder := s.cluster.NewDir("folder")
	s.write(folder, tree)
	return folder
}

func (s *site) indexed(tree files) string {
	s.Helper()
	folder := s.folder(tree)
	_, err := s.server.Cfs("mkindex", folder)
	s.check(err)
	return folder
}

// A laptop is a mount with an empty cache.
type laptop struct {
	*cfstest.Mount
	site *site
}

func (s *site) mount(options rig.MountOptions) *laptop {
	s.Helper()
	return &laptop{s.cluster.Mount(s.server, options), s}
}

func (s *site) mountSlowly() *laptop {
	s.Helper()
	return s.mount(rig.MountOptions{Via: s.cluster.Link(s.server, slowLink)})
}

func (l *laptop) include(source string) *laptop {
	l.site.Helper()
	l.Run("lka", "+"+source)
	return l
}

func (l *laptop) sources() []lookaside.Stats {
	l.site.Helper()
	var sources control.Sources
	l.site.check(json.Unmarshal([]byte(l.Run("lka", "--list", "--json")), &sources))
	return sources.Sources
}

// source returns the zero Stats if path is not included.
func (l *laptop) source(path string) lookaside.Stats {
	l.site.Helper()
	for _, s := range l.sources() {
		if s.Source == path {
			return s
		}
	}
	return lookaside.Stats{}
}

func (l *laptop) await(path string, state lookaside.State) {
	l.site.Helper()
	cfstest.Eventually(l.site, fmt.Sprintf("%s to be %q", path, state), func() bool { return l.source(path).State == state })
}

// A cost is where the bytes of some reading came from.
type cost struct{ fromServer, toServer, fromLookaside int64 }

// read checks the whole tree through the mount.
func (l *laptop) read() cost {
	l.site.Helper()
	before := l.Status()
	for _, name := range slices.Sorted(maps.Keys(l.site.tree)) {
		data, err := os.ReadFile(l.Path(name))
		if l.site.check(err); string(data) != l.site.tree[name] {
			l.site.Fatalf("%q: read wrong bytes", name)
		}
	}
	after := l.Status()
	return cost{after.BytesFromServer - before.BytesFromServer, after.BytesToServer - before.BytesToServer, after.BytesFromLookaside - before.BytesFromLookaside}
}

// readWithin reads the tree, and fails if traffic both ways is over a share of its size.
func (l *laptop) readWithin(share float64) cost {
	l.site.Helper()
	c, size := l.read(), sizeOf(l.site.tree)
	l.site.Logf("%d bytes cost %+v", size, c)
	if float64(c.fromServer+c.toServer) > share*float64(size) {
		l.site.Errorf("traffic is over %g of the tree; sources: %+v", share, l.sources())
	}
	return c
}

// readFromSources reads the tree, and fails unless sources supplied all of it.
func (l *laptop) readFromSources() {
	l.site.Helper()
	c := l.read()
	if got, size := l.Status().BytesFromLookaside, sizeOf(l.site.tree); got < size || c.fromServer > size/20+4000 {
		l.site.Errorf("%d bytes cost %+v; sources: %+v", size, c, l.sources())
	}
}
