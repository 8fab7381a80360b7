package replay

import (
	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/sys/eintr"
)

// onSubject does an operation on a file that is open or has a path.
func (p *player) onSubject(op *trace.Op) (trace.Result, error) {
	var (
		stat unix.Stat_t
		err  error
	)
	h, isOpen := p.open[op.File]
	if !isOpen {
		flags := systemFlags(op.Flags & trace.NoFollow)
		switch op.Kind {
		case trace.Lstat, trace.Readlink, trace.Link:
			flags |= unix.O_NOFOLLOW
		case trace.Fsync:
			flags = unix.O_RDONLY
		}
		if h, err = p.folder.open(op.Path, flags, 0, &stat); err != nil {
			return trace.Result{}, err
		}
		defer func() { _ = unix.Close(h.fd) }()
	}
	switch op.Kind {
	case trace.Stat, trace.Lstat:
		if isOpen {
			err = do(func() error { return unix.Fstat(h.fd, &stat) })
		}
		return trace.Found(stat.Mode, stat.Size), err
	case trace.Readlink:
		if stat.Mode&unix.S_IFMT != unix.S_IFLNK {
			return trace.Result{}, unix.EINVAL
		}
		n, err := eintr.Retry(func() (int, error) { return unix.Readlinkat(h.fd, "", p.buffer) })
		return trace.Result{Target: string(p.buffer[:max(n, 0)])}, err
	case trace.GetXattr:
		n, err := eintr.Retry(func() (int, error) { return unix.Getxattr(h.path(), op.Text, p.buffer[:trace.MaxXattr]) })
		return trace.Counted(int64(n)), err
	case trace.Fsync:
		return trace.Result{}, do(func() error { return unix.Fsync(h.fd) })
	case trace.Link:
		return trace.Result{}, p.link(h, op.To)
	}
	if h.shared {
		return trace.Result{}, errShared
	}
	return trace.Result{}, do(func() error { return p.change(op, h, isOpen) })
}

func (p *player) change(op *trace.Op, h handle, isOpen bool) error {
	switch op.Kind {
	case trace.Truncate:
		if isOpen {
			return unix.Ftruncate(h.fd, op.Length)
		}
		return unix.Truncate(h.path(), op.Length)
	case trace.Allocate:
		return unix.Fallocate(h.fd, allocation[op.Flags&(trace.KeepSize|trace.Zeroing)], op.Offset, op.Length)
	case trace.Chmod:
		return unix.Chmod(h.path(), permissions(op.Mode))
	case trace.Touch:
		return unix.UtimesNanoAt(unix.AT_FDCWD, h.path(), nil, 0)
	case trace.SetXattr:
		value := p.buffer[:min(op.Length, trace.MaxXattr)]
		p.content.Fill(value)
		return unix.Setxattr(h.path(), op.Text, value, 0)
	case trace.RemoveXattr:
		return unix.Removexattr(h.path(), op.Text)
	case trace.Lock, trace.Unlock:
		lock := unix.Flock_t{Type: unix.F_WRLCK, Start: op.Offset, Len: op.Length}
		if op.Kind == trace.Unlock {
			lock.Type = unix.F_UNLCK
		}
		return unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_SETLK, &lock)
	}
	return unix.ENOSYS
}

var allocation = map[trace.Flags]uint32{
	trace.KeepSize:                 unix.FALLOC_FL_KEEP_SIZE,
	trace.Zeroing:                  unix.FALLOC_FL_ZERO_RANGE,
	trace.KeepSize | trace.Zeroing: unix.FALLOC_FL_KEEP_SIZE | unix.FALLOC_FL_PUNCH_HOLE,
}
