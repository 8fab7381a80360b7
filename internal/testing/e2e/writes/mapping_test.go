package writes

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"
)

// A mapping is a shared one of a file. Only system calls touch its memory, by way
// of a scratch file. So a page fault does not stop Go's scheduler, and one that
// fails gives EFAULT in place of SIGBUS.
type mapping struct {
	memory  []byte
	scratch int
}

func mapFile(f *os.File, size int) (*mapping, error) {
	scratch, err := unix.MemfdCreate("scratch", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, err
	}
	memory, err := unix.Mmap(int(f.Fd()), 0, size, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return nil, errors.Join(err, unix.Close(scratch))
	}
	return &mapping{memory, scratch}, nil
}

func (m *mapping) load(data []byte, at int) (int, error) {
	return m.move(data, m.memory[at:at+len(data)], at)
}

func (m *mapping) store(data []byte, at int) (int, error) {
	return m.move(m.memory[at:at+len(data)], data, at)
}

// move copies one page of the file at a time, so that its count is exact when a fault fails.
func (m *mapping) move(to, from []byte, at int) (done int, err error) {
	for done < len(from) {
		end := min(len(from), done+page-(at+done)%page)
		n, err := unix.Pwrite(m.scratch, from[done:end], 0)
		if err == nil {
			n, err = unix.Pread(m.scratch, to[done:done+n], 0)
		}
		if err != nil {
			return done, err
		}
		done += n
	}
	return done, nil
}

func (m *mapping) sync() error { return unix.Msync(m.memory, unix.MS_SYNC) }

func (m *mapping) close() error { return errors.Join(unix.Munmap(m.memory), unix.Close(m.scratch)) }
