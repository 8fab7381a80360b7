package lab

import (
	"errors"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// A Pair is two mounts of a stationary volume that share their caches.
type Pair struct {
	// Near is beside the server. Far follows it by hand, over Link, which starts unshaped.
	Near, Far *rig.Mount
	Link      *testbed.Link
	// Control reaches Far's daemon without starting a process, which would take longer than a round trip.
	Control *client.Control
}

// Pair starts them on a new server.
func (s *Session) Pair() (p Pair, err error) {
	if err := s.serveCaravanFS(); err != nil {
		return p, err
	}
	_, errPolicy := s.server.Run("volume", "policy", "main", "stationary")
	if err := errors.Join(errPolicy, s.connect(s.server.Addr)); err != nil {
		return p, err
	}
	mount := func(via *testbed.Link, flags ...string) (*rig.Mount, error) {
		m, err := s.Lab.Cluster.Mount(s.server, rig.MountOptions{Via: via, Flags: append(flags, "--advertise", "none", "--share", "127.0.0.1:0")})
		if err == nil {
			s.removeAtEnd(m.Host)
			s.atEnd(m.Stop)
		}
		return m, err
	}
	if p.Near, err = mount(nil); err != nil {
		return p, err
	} else if p.Far, err = mount(s.link, "--follow", "manual"); err != nil {
		return p, err
	}
	p.Link = s.link
	p.Control, _, err = client.Find(p.Far.Dir)
	return p, err
}
