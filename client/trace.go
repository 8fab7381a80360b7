package client

import (
	"context"
	"crypto/rand"
	"io"
	"os"
	"syscall"

	"github.com/caravanfs/caravanfs/client/internal/recorder"
	"github.com/caravanfs/caravanfs/client/internal/socket"
)

const (
	methodRecord    socket.Method[recorder.Request, recorder.Part] = "record"
	methodEndRecord socket.Method[string, nothing]                 = "endrecord"
)

func (d *daemon) registerRecording(s *socket.Server) {
	methodRecord.Stream(s, func(ctx context.Context, r recorder.Request, emit func(recorder.Part) error) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		go func() {
			defer cancel()
			select {
			case <-d.released:
			case <-d.dismissed:
			case <-ctx.Done():
			}
		}()
		return d.recorder.Record(ctx, r, emit)
	})
	methodEndRecord.Handle(s, func(_ context.Context, name string) (nothing, error) {
		d.recorder.Stop(name)
		return false, nil
	})
}

// RecordTrace writes a trace of the mount's operations to out, until ctx ends
// or the mount does; neither is an error. It calls started once recording has
// begun. Also after an error, out holds a trace without gaps. If out is
// in the mount, the writes to it are left out.
func (c *Control) RecordTrace(ctx context.Context, out *os.File, started func()) (operations int, err error) {
	request := recorder.Request{Name: rand.Text(), Own: c.inode(out)}
	// Hanging up would lose the operations that the daemon has yet to send.
	lasting, hangUp := context.WithCancelCause(context.WithoutCancel(ctx))
	defer hangUp(nil)
	finish := func() {
		if _, err := ask(lasting, c, methodEndRecord, request.Name); err != nil {
			hangUp(err)
		}
	}
	var forget func() bool
	err = stream(lasting, c, methodRecord, request, func(part recorder.Part) error {
		n, err := out.Write(part.Lines)
		if err != nil {
			// A full disk would leave half a line, and a trace with a bad line is refused.
			if end, seekErr := out.Seek(-int64(n), io.SeekCurrent); seekErr == nil {
				_ = out.Truncate(end)
			}
			return err
		}
		if operations += part.Operations; forget == nil {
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
func (c *Control) inode(f *os.File) uint64 {
	var file, top syscall.Stat_t
	if syscall.Fstat(int(f.Fd()), &file) != nil || syscall.Stat(c.mount.Point, &top) != nil || file.Dev != top.Dev {
		return 0
	}
	return file.Ino
}
