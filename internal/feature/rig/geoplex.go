package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"

	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Site is a server in a geoplex. The other sites reach it through Link.
type Site struct {
	*Server
	Name string
	// File is its NAME.geoplex. Like its Key, that is outside the data folder.
	File string
	Link *testbed.Link
}

// Geoplex restarts running servers as the sites of a new geoplex, each behind a link of this shape.
func (c *Cluster) Geoplex(checksums int, shape testbed.Shape, servers ...*Server) (sites []*Site, err error) {
	dir, err := c.NewDir("geoplex")
	if err != nil {
		return nil, err
	}
	args := []string{"geoplex", "init", "--checksums", strconv.Itoa(checksums), "--out", dir}
	for i, server := range servers {
		s := &Site{Server: server, Name: fmt.Sprint("site", i+1)}
		key := filepath.Join(dir, s.Name+".key")
		if s.Link, err = c.Link(s.Addr, shape); err != nil {
			return nil, err
		} else if err := os.Link(s.Key, key); err != nil {
			return nil, err
		}
		s.Key, s.File = key, filepath.Join(dir, s.Name+".geoplex")
		sites, args = append(sites, s), append(args, s.Name+"="+s.Link.Addr())
	}
	if _, err := servers[0].Cfs(args...); err != nil {
		return nil, err
	}
	for _, s := range sites {
		if err := s.Restart("--geoplex", s.File); err != nil {
			return nil, err
		}
	}
	return sites, nil
}

// Destroy kills the server and deletes its data folder.
func (s *Site) Destroy() error {
	s.Kill()
	return os.RemoveAll(s.Data)
}

// Recover rebuilds a destroyed site with further flags, and starts it.
func (s *Site) Recover(flags ...string) error {
	if _, err := s.Cfs(append([]string{"geoplex", "recover", "--geoplex", s.File, "--data", s.Data, "--listen", s.Addr}, flags...)...); err != nil {
		return err
	}
	return s.Start("--geoplex", s.File)
}

// AwaitProtection waits until all that the sites have acknowledged is protected.
func AwaitProtection(sites ...*Site) (err error) {
	for _, s := range sites {
		_, failed := s.Run("geoplex", "status", "--wait", "--timeout", "5m")
		err = errors.Join(err, failed)
	}
	return err
}
