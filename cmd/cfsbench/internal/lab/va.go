package lab

import (
	"fmt"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// Unmounted starts with nothing but an empty folder on the local disk, for jobs that mount for themselves.
var Unmounted = System{Name: CaravanFS.Name, attach: LocalDisk.attach}

// Offline is a mount that has been told to do without its server.
var Offline = System{Name: CaravanFS.Name, attach: func(s *Session) error {
	err := CaravanFS.attach(s)
	if err == nil {
		_, err = s.mount.Run("disconnect")
	}
	return err
}}

// A Commute is two hosts with no server, and the key that goes between them.
type Commute struct {
	Key          *Key
	Office, Home *rig.Mount
}

// Commute makes a VA of some size, or of any with zero. It leaves that connected
// at the office, whose mount becomes the session's Dir.
func (s *Session) Commute(size int64) (c Commute, err error) {
	if c.Key, err = s.NewKey(); err != nil {
		return c, err
	}
	key := filepath.Join(s.Host.Home, "va.key")
	args := []string{"va", "init", c.Key.Point, "--hosts", "office,home", "--key", key}
	if size > 0 {
		args = append(args, "--size", fmt.Sprint(size))
	}
	if _, err := s.Host.Cfs(args...); err != nil {
		return c, err
	}
	mount := func(name string) (*rig.Mount, error) {
		m, err := s.Lab.Cluster.MountVA(c.Key.Point, rig.MountOptions{Name: name, Key: key, Flags: s.Lab.MountFlags})
		if err == nil {
			s.removeAtEnd(m.Host)
			s.atEnd(func() error {
				if !m.Running() {
					return nil
				}
				return m.Stop()
			})
		}
		return m, err
	}
	if c.Home, err = mount("home"); err != nil {
		return c, err
	}
	// On one machine, it would otherwise connect the key wherever that is plugged in.
	if err := c.Home.Stop(); err != nil {
		return c, err
	}
	if c.Office, err = mount("office"); err == nil {
		s.Dir = c.Office.Dir
	}
	return c, err
}

// Swap starts the host at home in place of the office's, and plugs the key in there.
func (c Commute) Swap(s *Session) error {
	if err := c.Office.Stop(); err != nil {
		return err
	} else if err := c.Key.unplug(); err != nil {
		return err
	} else if err := c.Home.Start(); err != nil {
		return err
	}
	s.Dir = c.Home.Dir
	return c.Key.plug(s)
}
