package lab

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// CaravanFS is a mount with the default settings.
var CaravanFS = System{Name: "CaravanFS", attach: func(s *Session) error {
	if s.radio != nil {
		return s.attachCaravanFSByRadio()
	}
	device, err := s.Lab.Path(s.setup.Device)
	if err != nil {
		return err
	}
	if err := s.serveCaravanFS(); err != nil {
		return err
	}
	if err := s.connect(s.server.Addr); err != nil {
		return err
	}
	s.Sample[report.MountTime], err = s.Timed(func() (err error) {
		if s.mount, err = s.mountCaravanFS(s.link); err == nil && device != "" {
			_, err = s.mount.Run("lka", "+"+device)
		}
		return err
	})
	return err
}}

func (s *Session) serveCaravanFS() (err error) {
	var flags []string
	if s.setup.Private {
		flags = []string{"--import", s.Source}
	} else if !s.writable() {
		s.server, err = s.Lab.serverOf(s.setup.Earlier, s.setup.Tree)
		return err
	}
	if s.server, err = s.Lab.Cluster.Serve(flags...); err == nil {
		s.removeAtEnd(s.server.Host)
		s.atEnd(s.server.Stop)
	}
	return err
}

// serverOf returns a server that has imported earlier, if any, and then tree.
func (l *Lab) serverOf(earlier, tree Input) (*rig.Server, error) {
	return once(l, "server of "+earlier.name+", "+tree.name, func() (server *rig.Server, err error) {
		var last string
		for _, input := range []Input{earlier, tree} {
			dir, err := l.Path(input)
			if err != nil {
				return nil, err
			} else if dir == "" {
				continue
			}
			l.Progress("Importing " + input.name)
			if server == nil {
				server, err = l.Cluster.Serve("--import", dir)
			} else {
				_, err = server.Run("volume", "import", "main", dir, "--replaces", last)
			}
			if err != nil {
				return nil, err
			}
			last = dir
		}
		return server, nil
	})
}

func (s *Session) mountCaravanFS(via *testbed.Link) (*rig.Mount, error) {
	return s.mountIn(s.server.Network, via)
}

func (s *Session) mountIn(network *rig.Network, via *testbed.Link) (*rig.Mount, error) {
	flags := s.Lab.MountFlags
	if s.setup.CacheSize != "" {
		flags = append(slices.Clone(flags), "--cache-size", s.setup.CacheSize)
	}
	if s.setup.Share {
		flags = append(slices.Clone(flags), "--share", "127.0.0.1:0")
	}
	m, err := s.Lab.Cluster.Mount(s.server, rig.MountOptions{Via: via, Network: network, Flags: flags})
	if err != nil {
		return nil, err
	}
	s.Dir = m.Dir
	s.removeAtEnd(m.Host)
	s.atEnd(m.Stop)
	return m, nil
}

func (s *Session) measureCaravanFS() error {
	status, statusErr := s.mount.Status()
	daemon, daemonErr := s.mount.PeakMemory()
	server, serverErr := s.server.PeakMemory()
	s.Sample[report.Requests], s.Sample[report.DeviceBytes] = float64(status.Requests), float64(status.BytesFromLookaside)
	s.Sample[report.Memory], s.Sample[report.ServerMemory] = float64(daemon), float64(server)
	return errors.Join(statusErr, daemonErr, serverErr)
}

// Sync waits until CaravanFS's server has what was written. It does nothing on
// other systems.
func (s *Session) Sync() error {
	if s.mount == nil {
		return nil
	}
	_, err := s.mount.Run("sync", "--timeout", "24h")
	return err
}

// SwitchToNewClient makes Dir show one more CaravanFS mount, behind the same link as the others.
func (s *Session) SwitchToNewClient() (err error) {
	s.mount, err = s.mountCaravanFS(s.link)
	return err
}

// SwitchToServer makes Dir show what the server has, with no cache in between.
func (s *Session) SwitchToServer() error {
	if s.mount == nil {
		s.Dir = s.Source
		return nil
	}
	if err := s.Sync(); err != nil {
		return err
	}
	m, err := s.mountCaravanFS(nil)
	if err == nil {
		s.mount = m
	}
	return err
}
