package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
)

// A session is a guest on the working copy, from its start until it is sealed.
type session struct {
	*VM
	// origin is the manifest that the session started with.
	origin  manifest
	config  qemu.Config
	machine *qemu.Machine
	console *console
	// booted says that the guest did not come from a saved memory.
	booted bool
	// spoilt is why some of the memory has not reached the cache.
	spoilt error
}

// start runs the guest of a working copy that m describes.
func (s *session) start(ctx context.Context, m manifest) (err error) {
	if s.booted = m.Guest == nil; s.booted {
		return s.boot(ctx)
	}
	s.config.Hardware = m.Guest.Hardware
	devices, err := s.files.open(s.work(devicesFile), os.O_RDONLY)
	if err != nil {
		return err
	}
	defer func() { _ = devices.Close() }()
	if m.Guest.InFirmware && m.Guest.Loader {
		if _, err := s.openKernel(); err != nil {
			return err
		}
	}
	return s.launch(ctx, devices)
}

// openKernel reads the settings, and opens the files that a boot takes from the host.
func (s *session) openKernel() (settings Settings, err error) {
	if settings, err = s.settings(); err != nil {
		return settings, err
	}
	s.config.Append = settings.Append
	if s.config.Kernel, err = s.files.openIfThere(kernelFile); err != nil {
		return settings, err
	}
	s.config.Initrd, err = s.files.openIfThere(initrdFile)
	return settings, err
}

func (s *session) boot(ctx context.Context) error {
	s.close()
	settings, err := s.openKernel()
	if err != nil {
		return err
	}
	s.booted, s.spoilt, s.config.Hardware = true, nil, settings.hardware()
	s.config.Loader = s.config.Kernel != nil
	if err := s.files.create(s.work(memoryFile), func(f *os.File) error { return f.Truncate(s.config.Memory) }); err != nil {
		return err
	}
	return s.launch(ctx, nil)
}

func (s *session) launch(ctx context.Context, devices io.Reader) (err error) {
	if s.config.Disk, err = s.files.open(s.work(diskFile), os.O_RDWR); err != nil {
		return err
	}
	if s.config.RAM, err = s.files.open(s.work(memoryFile), os.O_RDWR); err != nil {
		return err
	}
	serial, theirs, err := qemu.SocketPair()
	if err != nil {
		return err
	}
	defer func() { _ = theirs.Close() }()
	s.console.connect(serial)
	s.config.Serial = theirs
	s.machine, err = qemu.Start(ctx, s.config, devices)
	return err
}

// suspend seals the working copy. If it fails, the guest runs on.
func (s *session) suspend(ctx context.Context) (err error) {
	if s.spoilt != nil {
		return s.spoilt
	}
	defer func() {
		if err != nil {
			// If a manifest is left, it will not match what the guest does next.
			_, _ = s.files.Remove(s.work(manifestFile)), s.machine.Continue()
		}
	}()
	m := s.next(Suspended, s.origin.Parent, s.origin.Earlier)
	m.Guest = &guest{Hardware: s.config.Hardware}
	if err := s.files.create(s.work(devicesFile), func(f *os.File) (err error) {
		m.Guest.InFirmware, err = s.machine.Save(f)
		return err
	}); err != nil {
		return err
	}
	if err := s.save(s.config.RAM, memoryFile); err != nil {
		// The kernel reports a lost page only once, so a second try would seem to succeed.
		s.spoilt = fmt.Errorf("its memory cannot be saved (%w); power it off in cfs vm console, which keeps its disk", err)
		return s.spoilt
	}
	return s.finish(ctx, m)
}

// finish seals the working copy of a guest that has stopped.
func (s *session) finish(ctx context.Context, m manifest) error {
	if err := s.save(s.config.Disk, diskFile); err != nil {
		return err
	}
	// What a boot reads foretells the next boot, and what a resume reads the next resume.
	if s.booted == (m.Guest == nil) {
		_ = s.saveOrder(ctx, m)
	} else {
		_ = s.files.Remove(s.work(orderFile))
	}
	return s.seal(ctx, m)
}

// save syncs a file of the guest's, which must still be the one under its name.
func (s *session) save(f *os.File, name string) error {
	if err := f.Sync(); err != nil {
		return err
	}
	open, openErr := f.Stat()
	named, namedErr := s.files.Lstat(s.work(name))
	if err := cmp.Or(openErr, namedErr); err != nil {
		return err
	} else if !os.SameFile(open, named) || !open.ModTime().Equal(named.ModTime()) {
		return errors.New("something else has replaced " + s.work(name))
	}
	return nil
}

// close ends QEMU, if it runs, and closes its files.
func (s *session) close() {
	if s.machine != nil {
		s.machine.Kill()
	}
	closeAll(s.config.Disk, s.config.RAM, s.config.Kernel, s.config.Initrd)
	s.machine, s.config = nil, qemu.Config{Lock: s.config.Lock}
}
