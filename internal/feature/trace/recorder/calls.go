package recorder

import (
	"context"
	"crypto/rand"
	"io"
	"os"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/venus"
)

// mounted is a recorder in a daemon.
type mounted struct {
	*FS
	// lifetime ends with the mount, and so does a recording.
	lifetime context.Context
}

var (
	calls     = socket.Table[mounted]{}
	record    = socket.NewStream(calls, "record", mounted.record)
	endRecord = socket.NewAction(calls, "endrecord", func(m mounted, _ context.Context, name string) error {
		m.Stop(name)
		return nil
	})
)

// Layer is the client.Layer that lets a mount be recorded.
func Layer(ctx context.Context, files fuse.RawFileSystem, v *venus.Venus, s *socket.Server) fuse.RawFileSystem {
	fs := Wrap(files, v.Tree())
	calls.Offer(s, mounted{fs, ctx})
	return fs
}

func (m mounted) record(ctx context.Context, r Request, emit func(Part) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(m.lifetime, cancel)()
	return m.Record(ctx, r, emit)
}

// Trace writes a trace of a mount's operations to out, until ctx ends
// or the mount does; neither is an error. It calls started once recording has
// begun. Also after an error, out holds a trace without gaps. If out is
// in the mount, the writes to it are left out.
func Trace(ctx context.Context, c *client.Control, out *os.File, started func()) (operations int, err error) {
	request := Request{Name: rand.Text(), Own: inode(c, out)}
	// Hanging up would lose the operations that the daemon has yet to send.
	lasting, hangUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer hangUp(nil)
	finish := func() {
		if err := endRecord(lasting, c, request.Name); err != nil {
			hangUp(err)
		}
	}
	var forget func() bool
	err = record(lasting, c, request, func(part Part) error {
		n, err := out.Write(part.Lines)
		if err != nil {
			// A full disk would leave half a line, and a trace with a bad line is refused.
			if end, seekErr := out.Seek(-int64(n), io.SeekCurrent); seekErr == nil {
				_ = out.Truncate(end)
			}
			return err
		}
		operations += part.Operations
		if forget == nil {
			forget = context.AfterFunc(ctx, finish)
			started()
		}
		return nil
	})
	if forget != nil {
		forget()
	}
	return operations, err
}

// inode returns zero unless f is in the mount.
func inode(c *client.Control, f *os.File) uint64 {
	var file, top syscall.Stat_t
	if syscall.Fstat(int(f.Fd()), &file) != nil || syscall.Stat(c.MountPoint(), &top) != nil || file.Dev != top.Dev {
		return 0
	}
	return file.Ino
}
