package lab

import (
	"context"
	"errors"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/guest"
)

// A Desk is a VM as its user leaves it.
type Desk struct {
	// Installed lists the folders of Current that the fresh image has in /usr.
	Installed []string
	// Customise is what the user has run since the install, and Greet what they
	// type first at each resume. Work is what they go on to do.
	Customise, Work []string
	Greet           string
}

// The things that packing a Desk makes.
const (
	deskVolume = "volume"
	deskKey    = "key"
	deskDVD    = "dvd"
	// DeskGreeting and DeskWork have what those commands print.
	DeskGreeting = "greeting"
	DeskWork     = "work"

	vmFolder = "desk"
)

// Volume is a tree that has the suspended VM.
func (d Desk) Volume() Input { return d.Part(deskVolume) }

// Key is a device that was written at the suspend.
func (d Desk) Key() Input { return d.Part(deskKey) }

// DVD is a device with the fresh image.
func (d Desk) DVD() Input { return d.Part(deskDVD) }

// Part is one of the things that packing makes.
func (d Desk) Part(name string) Input {
	return Input{"a VM's " + name, func(l *Lab, _ *rig.Host) (string, error) {
		packed, err := l.Path(Input{"a suspended VM", d.pack})
		return filepath.Join(packed, name), err
	}}
}

func (d Desk) pack(l *Lab, host *rig.Host) (string, error) {
	dvd, err := mkdir(host, deskDVD)
	if err != nil {
		return "", err
	}
	var folders []string
	for _, folder := range d.Installed {
		folders = append(folders, filepath.Join(l.Trees.Current, folder))
	}
	g, err := guest.Build(context.Background(), dvd, "1G", folders...)
	if err != nil {
		return "", err
	}
	if _, err := host.Cfs("mkindex", dvd); err != nil {
		return "", err
	}
	_, err = l.Run(CaravanFS, Setup{}, func(s *Session) error { return d.use(s, g, host.Home) })
	return host.Home, err
}

// use suspends the VM twice, so that the last version knows what a resume needs.
func (d Desk) use(s *Session, g guest.Guest, out string) error {
	dir := filepath.Join(s.Dir, vmFolder)
	cfs := func(args ...string) func() error {
		return func() error {
			_, err := s.mount.Cfs(args...)
			return err
		}
	}
	sit := func(boots bool, note string, lines ...string) func() error {
		return func() error {
			shell, err := s.Resume()
			if err == nil && boots {
				err = shell.AwaitBoot(context.Background())
			}
			if err != nil {
				return err
			}
			printed, err := shell.Run(context.Background(), lines...)
			return errors.Join(err, os.WriteFile(filepath.Join(out, note), []byte(printed), 0o644))
		}
	}
	for _, step := range []func() error{
		cfs(append([]string{"vm", "create", dir, "--memory", "128M"}, g.Flags()...)...),
		sit(true, "customised", d.Customise...), cfs("vm", "suspend", dir),
		sit(false, DeskGreeting, d.Greet), cfs("vm", "suspend", dir, "--to", filepath.Join(out, deskKey)),
		func() error {
			_, err := s.Host.Output(s.Host.Command("cp", "-R", "--sparse=always", s.Dir, filepath.Join(out, deskVolume)))
			return err
		},
		sit(false, DeskWork, d.Work...),
	} {
		if err := step(); err != nil {
			return err
		}
	}
	return nil
}

// Resume resumes the VM of a Desk. The end of the session suspends it.
func (s *Session) Resume() (*guest.Shell, error) {
	dir := filepath.Join(s.Dir, vmFolder)
	if _, err := s.mount.Cfs("vm", "resume", dir); err != nil {
		return nil, err
	}
	s.atEnd(func() error {
		err := s.link.SetShape(testbed.Shape{})
		if err == nil {
			_, err = s.mount.Cfs("vm", "suspend", dir)
		}
		return err
	})
	return guest.Attach(s.mount.Host, dir)
}

// ColdHost is CaravanFS with a server of its own, since a resume changes the volume.
var ColdHost = System{Name: CaravanFS.Name, attach: func(s *Session) error { return s.arrive(false) }}

// HostWithMemory is a ColdHost whose cache has the guest's memory, and none of its disk.
var HostWithMemory = System{Name: CaravanFS.Name, attach: func(s *Session) error { return s.arrive(true) }}

func (s *Session) arrive(withMemory bool) error {
	device, err := s.Lab.Path(s.setup.Device)
	if err != nil {
		return err
	}
	if s.server, err = s.Lab.Cluster.Serve("--import", s.Source); err != nil {
		return err
	}
	s.removeAtEnd(s.server.Host)
	s.atEnd(s.server.Stop)
	if err := s.connect(s.server.Addr); err != nil {
		return err
	}
	if !withMemory {
		s.mount, err = s.mountCaravanFS(s.link)
	} else if s.mount, err = s.mountCaravanFS(nil); err == nil {
		err = s.cacheMemory()
	}
	if err == nil && device != "" {
		_, err = s.mount.Run("lka", "+"+device)
	}
	return err
}

// cacheMemory reads it over no link, and then mounts again through the session's.
func (s *Session) cacheMemory() error {
	script := "cat " + vmFolder + "/versions/*/memory " + vmFolder + "/versions/*/devices >/dev/null"
	if _, err := s.Host.Output(shell(s.Host, s.Dir, script)); err != nil {
		return err
	}
	s.mount.Target = s.link.Addr()
	return s.mount.Restart()
}
