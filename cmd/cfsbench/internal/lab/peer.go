package lab

import (
	"os/exec"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/report"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

func (s *Session) startServer(cmd *exec.Cmd, ready func() bool) error {
	server, err := s.Host.Spawn(cmd)
	if err != nil {
		return err
	}
	s.killAtEnd(server)
	return server.Await(ready)
}

// mountPeer runs a command that stays in the foreground and mounts dir.
func (s *Session) mountPeer(command func(dir string) *exec.Cmd) error {
	dir, err := mkdir(s.Host, "mnt")
	if err != nil {
		return err
	}
	s.Sample[report.MountTime], err = s.Timed(func() error {
		daemon, err := s.Host.Spawn(command(dir))
		if err != nil {
			return err
		}
		if err := daemon.Await(func() bool { return rig.Mounted(dir) }); err != nil {
			return err
		}
		s.atEnd(func() error {
			defer daemon.Kill()
			_, err := s.Host.Output(s.Host.Command("fusermount3", "-uz", dir))
			return err
		})
		return nil
	})
	s.Dir = dir
	return err
}
