package replay

import (
	"hash/crc32"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/sys/eintr"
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
		n, err := eintr.Retry(func() (int, error) { return p.move(op, moved, buffer) })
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
