package lab

import (
	"math/rand/v2"
	"net"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
)

// Packets describe a link that carries real packets.
type Packets struct {
	testbed.PacketShape
	// Congestion is the algorithm that both ends must use, whatever their sockets ask for.
	Congestion string
}

// A radio is such a link, with the session's host at its near end.
type radio struct {
	*testbed.PacketLink
	near, far *rig.Network
}

func (s *Session) layRadio() error {
	ends, link, err := s.Lab.Cluster.Radio(s.setup.Packets.PacketShape, s.setup.Packets.Congestion, rand.Uint64())
	if err != nil {
		return err
	}
	s.radio = &radio{link, ends[0], ends[1]}
	s.atEnd(func() error {
		link.Close()
		return nil
	})
	return nil
}

func (s *Session) attachCaravanFSByRadio() (err error) {
	if s.server, err = s.Lab.Cluster.NewServer(); err != nil {
		return err
	}
	s.removeAtEnd(s.server.Host)
	s.server.Network, s.server.Addr = s.radio.far, s.radio.far.IP+":0"
	if err := s.server.Start("--import", s.Source); err != nil {
		return err
	}
	s.atEnd(s.server.Stop)
	s.mount, err = s.mountIn(s.radio.near, nil)
	return err
}

func (s *Session) attachRsyncByRadio(config string) error {
	const port = "873"
	s.Host.Network = s.radio.far
	daemon := s.Host.Command("rsync", "--daemon", "--no-detach", "--config", config, "--port", port)
	err := s.startServer(daemon, func() bool {
		listening, _ := s.Host.Output(s.Host.Command("ss", "-Hltn"))
		return listening != ""
	})
	s.Host.Network, s.rsyncAddress = s.radio.near, net.JoinHostPort(s.radio.far.IP, port)
	return err
}

func (s *Session) traffic() testbed.Traffic {
	if s.radio != nil {
		return s.radio.Traffic()
	}
	return s.link.Traffic()
}
