package geoplex

import (
	"crypto/rand"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A plex is sites that each had a file "old" before they joined.
type plex struct {
	*testing.T
	cluster *cfstest.Cluster
	sites   []*rig.Site
	sources []string
}

func newPlex(t *testing.T, sites, checksums, oldSize int) *plex {
	t.Parallel()
	p := &plex{T: t, cluster: cfstest.New(t)}
	var servers []*rig.Server
	for range sites {
		source := p.cluster.NewDir("source")
		p.check(os.WriteFile(filepath.Join(source, "old"), noise(oldSize), 0o644))
		p.sources, servers = append(p.sources, source), append(servers, p.cluster.Serve("--import", source).Server)
	}
	var err error
	p.sites, err = p.cluster.Geoplex(checksums, testbed.Shape{}, servers...)
	p.check(err)
	return p
}

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.Read(data)
	return data
}

func (p *plex) check(err error) {
	p.Helper()
	cfstest.Check(p.T, err)
}

func (p *plex) run(s *rig.Site, args ...string) string {
	p.Helper()
	out, err := s.Run(args...)
	p.check(err)
	return out
}

func (p *plex) mount(s *rig.Site) *rig.Mount {
	p.Helper()
	m, err := p.cluster.Cluster.Mount(s.Server, rig.MountOptions{})
	p.check(err)
	return m
}

type status struct {
	Protected bool
	LagBytes  int64 `json:"lag_bytes"`
	Sites     []struct{ Address, State string }
}

func (p *plex) status(s *rig.Site) (got status) {
	p.Helper()
	p.check(json.Unmarshal([]byte(p.run(s, "geoplex", "status", "--json")), &got))
	return got
}

func refused(t *testing.T, err error, status int, want string) {
	t.Helper()
	failure := cfstest.Failure(t, err)
	if said := failure.Stderr; failure.Status != status || !strings.Contains(said, want) || strings.Count(said, "\n") != 1 {
		t.Errorf("got %q and status %d, want one line with %q and %d", said, failure.Status, want, status)
	}
}

// spoil inverts a byte in the middle of a file.
func (p *plex) spoil(path string) {
	p.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	p.check(err)
	defer func() { p.check(file.Close()) }()
	info, err := file.Stat()
	p.check(err)
	one := make([]byte, 1)
	_, err = file.ReadAt(one, info.Size()/2)
	p.check(err)
	_, err = file.WriteAt([]byte{^one[0]}, info.Size()/2)
	p.check(err)
}
