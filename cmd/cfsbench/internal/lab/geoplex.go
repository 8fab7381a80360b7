package lab

import (
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// apart is the way from one site of a geoplex to another.
var apart = testbed.Shape{RoundTrip: 100 * time.Millisecond}

// Geoplex is a mount of the first of several empty sites, 100 ms apart.
func Geoplex(data, checksums int) System {
	return System{Name: fmt.Sprintf("geoplex of %d + %d", data, checksums), attach: func(s *Session) (err error) {
		var servers []*rig.Server
		for range data + checksums {
			if err := s.serveCaravanFS(); err != nil {
				return err
			}
			servers = append(servers, s.server)
		}
		if s.Sites, err = s.Lab.Cluster.Geoplex(checksums, apart, servers...); err != nil {
			return err
		}
		for _, site := range s.Sites {
			s.closeAtEnd(site.Link)
		}
		s.server = servers[0]
		if err := errors.Join(rig.AwaitProtection(s.Sites...), s.connect(s.server.Addr)); err != nil {
			return err
		}
		s.mount, err = s.mountCaravanFS(s.link)
		return err
	}}
}

// SwitchToSite makes Dir show a new mount of one of the Sites.
func (s *Session) SwitchToSite(site *rig.Site) (err error) {
	s.server = site.Server
	s.mount, err = s.mountCaravanFS(nil)
	return err
}

// GeoplexUse returns the traffic between the Sites, the disk that their segments take, and the disk that the geoplex adds.
func (s *Session) GeoplexUse() (traffic, segments, added int64, err error) {
	for _, site := range s.Sites {
		traffic += site.Link.Traffic().Total()
		err = errors.Join(err, filepath.Walk(site.Data, func(path string, info fs.FileInfo, err error) error {
			if err != nil {
				return nil // it has just been cleaned away
			}
			switch taken, kind := 512*info.Sys().(*syscall.Stat_t).Blocks, filepath.Ext(path); {
			case strings.HasPrefix(path, filepath.Join(site.Data, "geoplex")) || kind == ".held" || kind == ".base":
				added += taken
			case kind == ".seg":
				segments += taken
			}
			return nil
		}))
	}
	return traffic, segments, added, err
}
