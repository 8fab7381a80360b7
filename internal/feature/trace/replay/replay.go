// Package replay does a trace's operations on a folder, one after another, and
// times and checks each. Whatever the trace says, it stays in that folder.
package replay

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/filler"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A Trace has been checked, so that a bad line cannot end a replay halfway.
type Trace interface {
	Each(context.Context, trace.Visit) error
}

// Options vary a replay.
type Options struct {
	// RealTime starts no operation before its time in the trace.
	RealTime bool
	// Seed chooses what is written.
	Seed uint64
	// Progress, if set, is told now and then how many operations are done.
	Progress func(done int)
}

// bufferSize is the most that one system call moves.
const bufferSize = 4 << 20

type player struct {
	Options
	ctx     context.Context
	folder  *folder
	open    map[trace.Descriptor]handle
	content *filler.Stream
	buffer  []byte
	start   time.Time
	// aside is the part of this operation's time that went on the replay's own work.
	aside time.Duration
	tally tally
}

// Run replays t in a folder. The report is valid also if ctx ends it early.
func Run(ctx context.Context, t Trace, name string, o Options) (Report, error) {
	f, err := openFolder(name)
	if err != nil {
		return Report{}, err
	}
	p := &player{Options: o, ctx: ctx, folder: f, open: map[trace.Descriptor]handle{}, content: filler.New(o.Seed, ""), buffer: make([]byte, bufferSize)}
	// The first use builds its tables.
	p.content.Fill(nil)
	p.start = time.Now()
	err = t.Each(ctx, p.play)
	for _, h := range p.open {
		_ = unix.Close(h.fd)
	}
	return p.tally.report(time.Since(p.start)), errors.Join(err, unix.Close(f.fd))
}

func (p *player) play(op *trace.Op) error {
	if op.Kind == trace.Entry {
		return nil
	}
	if err := p.await(op); err != nil {
		return err
	}
	if p.Progress != nil && (p.RealTime || p.tally.Operations%64 == 0) {
		p.Progress(p.tally.Operations)
	}
	if p.lacks(op) {
		p.tally.Skipped++
		return nil
	}
	p.aside = 0
	began := time.Now()
	got, err := p.perform(op)
	p.tally.time(op, time.Since(began)-p.aside)
	if why, refused := errors.AsType[refusal](err); refused {
		p.tally.differ(op, "refused: "+string(why))
		return nil
	}
	if errno, failed := errors.AsType[syscall.Errno](err); failed {
		got = trace.Result{Errno: errno}
	} else if err != nil {
		return fmt.Errorf("line %d: %w", op.Line, err)
	}
	if !op.Result.Allows(got) {
		p.tally.differ(op, got.String())
	}
	return nil
}

func (p *player) await(op *trace.Op) error {
	if early := op.At - time.Since(p.start); p.RealTime && early > 0 {
		wake.Sleep(p.ctx, early)
	} else if p.RealTime {
		p.tally.Behind = max(p.tally.Behind, -early.Seconds())
	}
	return p.ctx.Err()
}

// lacks reports whether op needs a file that failed to open, which has been reported.
func (p *player) lacks(op *trace.Op) bool {
	_, file := p.open[op.File]
	_, toFile := p.open[op.ToFile]
	return op.Kind != trace.Open && (op.File != 0 && !file || op.ToFile != 0 && !toFile)
}

// untimed keeps work out of the operation's latency.
func (p *player) untimed(work func()) {
	began := time.Now()
	work()
	p.aside += time.Since(began)
}

func (p *player) perform(op *trace.Op) (trace.Result, error) {
	switch op.Kind {
	case trace.Open:
		return p.openFile(op)
	case trace.Close:
		return trace.Result{}, p.close(op.File)
	case trace.Read, trace.Write, trace.Copy:
		return p.transfer(op)
	case trace.List, trace.Search:
		return p.list(op)
	case trace.Statfs:
		return trace.Result{}, do(func() error { return unix.Fstatfs(p.folder.fd, new(unix.Statfs_t)) })
	case trace.Mkdir, trace.Mkfifo, trace.Symlink, trace.Rmdir, trace.Unlink, trace.RemoveAll, trace.Rename:
		return trace.Result{}, p.changeName(op)
	}
	return p.onSubject(op)
}
