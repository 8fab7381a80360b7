package replay

import (
	"hash/crc32"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/trace"
)

var openFlags = [...]struct {
	flag trace.Flags
	bits int
}{
	{trace.Creating, unix.O_CREAT}, {trace.Exclusive, unix.O_EXCL}, {trace.Truncating, unix.O_TRUNC}, {trace.Appending, unix.O_APPEND},
	{trace.FolderOnly, unix.O_DIRECTORY}, {trace.NoFollow, unix.O_NOFOLLOW}, {trace.Nameless, unix.O_TMPFILE},
}

func systemFlags(flags trace.Flags) (bits int) {
	switch {
	case flags.Has(trace.Reading) && flags.Has(trace.Writing):
		bits = unix.O_RDWR
	case flags.Has(trace.Writing):
		bits = unix.O_WRONLY
	case !flags.Has(trace.Reading | trace.Creating | trace.Truncating):
		bits = unix.O_PATH
	}
	for _, f := range openFlags {
		if flags.Has(f.flag) {
			bits |= f.bits
		}
	}
	return bits
}

func (p *player) openFile(op *trace.Op) (trace.Result, error) {
	if _, again := p.open[op.File]; again && !op.Result.Failed() {
		p.untimed(func() { _ = p.close(op.File) })
	}
	var stat unix.Stat_t
	h, err := p.folder.open(op.Path, systemFlags(op.Flags), op.Mode, &stat)
	if err == nil && op.Result.Failed() {
		// The trace will never close it.
		p.untimed(func() { _ = unix.Close(h.fd) })
	} else if err == nil {
		p.open[op.File] = h
	}
	return trace.Found(stat.Mode, stat.Size), err
}

func (p *player) close(file trace.Descriptor) error {
	defer delete(p.open, file)
	return unix.Close(p.open[file].fd)
}

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// transfer goes on until all of the length has moved, or the file has ended.
func (p *player) transfer(op *trace.Op) (trace.Result, error) {
	var moved int64
	for {
		buffer := p.buffer[:min(op.Length-moved, bufferSize)]
		n, err := retry(func() (int, error) { return p.move(op, moved, buffer) })
		if err != nil {
			return trace.Result{}, err
		}
		if moved += int64(n); moved == op.Length || n == 0 || n < len(buffer) && op.Kind == trace.Read {
			return trace.Counted(moved), nil
		} else if err := p.ctx.Err(); err != nil {
			return trace.Result{}, err
		}
	}
}

func (p *player) move(op *trace.Op, moved int64, buffer []byte) (n int, err error) {
	fd, offset := p.open[op.File].fd, op.Offset+moved
	switch op.Kind {
	case trace.Read:
		if n, err = unix.Pread(fd, buffer, offset); err == nil {
			p.tally.BytesRead += int64(n)
			p.untimed(func() { p.tally.crc = crc32.Update(p.tally.crc, castagnoli, buffer[:n]) })
		}
		return n, err
	case trace.Write:
		p.untimed(func() { p.content.Fill(buffer) })
		n, err = unix.Pwrite(fd, buffer, offset)
	default:
		n, err = unix.CopyFileRange(fd, &offset, p.open[op.ToFile].fd, new(op.ToOffset+moved), int(min(op.Length-moved, 1<<30)), 0)
	}
	p.tally.BytesWritten += int64(max(n, 0))
	return n, err
}

// onSubject does an operation on a file that is open or has a path.
func (p *player) onSubject(op *trace.Op) (trace.Result, error) {
	var (
		stat unix.Stat_t
		err  error
	)
	h, isOpen := p.open[op.File]
	if !isOpen {
		flags := systemFlags(op.Flags & trace.NoFollow)
		if op.Kind == trace.Lstat || op.Kind == trace.Readlink || op.Kind == trace.Link {
			flags |= unix.O_NOFOLLOW
		} else if op.Kind == trace.Fsync {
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
		n, err := retry(func() (int, error) { return unix.Readlinkat(h.fd, "", p.buffer) })
		return trace.Result{Target: string(p.buffer[:max(n, 0)])}, err
	case trace.GetXattr:
		n, err := retry(func() (int, error) { return unix.Getxattr(h.path(), op.Text, p.buffer[:trace.MaxXattr]) })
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
