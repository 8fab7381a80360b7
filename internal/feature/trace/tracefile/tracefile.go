// Package tracefile opens a trace in any of the formats, and checks all of it
// before anything acts on a line.
package tracefile

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/dbench"
	"github.com/caravanfs/caravanfs/internal/feature/trace/strace"
	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

// The formats, as reports name them.
const (
	Own    = "caravanfs"
	Dbench = "dbench"
	Strace = "strace"
)

// Info describes a whole trace.
type Info struct {
	Format     string `json:"format"`
	Operations int    `json:"operations"`
	// Length is zero for a trace without times.
	Length time.Duration `json:"-"`
	// Root is the folder of strace's machine that the paths count from, if it
	// has a name, and Outside counts the paths that were not below it.
	Root    string `json:"root,omitempty"`
	Outside int    `json:"outside"`
}

// A File is a trace with no bad line. It is read anew, as a stream, for each use.
type File struct {
	Info
	name   string
	file   *os.File
	size   int64
	survey *strace.Survey
}

// Open opens and checks the trace at name, or in stdin if that is "-". For
// strace's output, root is the folder to keep; "" means where the command started.
func Open(ctx context.Context, name string, stdin io.Reader, root string) (*File, error) {
	f := &File{name: name, Info: Info{Root: root}}
	if name == "-" {
		f.name = "standard input"
	}
	err := f.open(name, stdin)
	if err == nil {
		err = f.check(ctx)
	}
	if err != nil {
		_ = f.Close()
		if pathError, ok := errors.AsType[*os.PathError](err); ok && pathError.Path == name {
			err = pathError.Err
		}
		return nil, fmt.Errorf("%s: %w", f.name, err)
	}
	return f, nil
}

// Close lets go of the file.
func (f *File) Close() error { return f.file.Close() }

func (f *File) open(name string, in io.Reader) (err error) {
	if name != "-" {
		if f.file, err = os.Open(name); err != nil {
			return err
		}
		info, err := f.file.Stat()
		if err != nil {
			return err
		} else if info.IsDir() {
			return errors.New("it is a folder; name the trace first, and then the folder")
		} else if info.Mode().IsRegular() {
			// What is added later has not been checked.
			f.size = info.Size()
			return nil
		}
		defer func(pipe *os.File) { _ = pipe.Close() }(f.file)
		in = f.file
	}
	// A pipe can be read only once.
	if f.file, err = os.CreateTemp("", "cfs-trace-"); err != nil {
		return err
	}
	_ = os.Remove(f.file.Name())
	f.size, err = io.Copy(f.file, in)
	return err
}

// An interruptible reader lets a long pass over a trace be cancelled.
type interruptible struct {
	ctx context.Context
	io.Reader
}

func (r interruptible) Read(p []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	return r.Reader.Read(p)
}

func (f *File) reader(ctx context.Context) io.Reader {
	return interruptible{ctx, io.NewSectionReader(f.file, 0, f.size)}
}

func (f *File) check(ctx context.Context) (err error) {
	if f.Format, err = detect(f.reader(ctx)); err != nil {
		return err
	}
	if f.Format == Strace {
		if f.survey, err = strace.NewSurvey(f.reader(ctx)); err != nil {
			return err
		} else if f.Root == "" {
			f.Root = f.survey.Start()
		}
	} else if f.Root != "" {
		return fmt.Errorf("--root is for strace's output, and this is a %s trace; leave it out", f.Format)
	}
	err = f.Each(ctx, func(op *trace.Op) error {
		if f.Length = max(f.Length, op.At); op.Kind != trace.Entry {
			f.Operations++
		}
		return nil
	})
	if err == nil && f.Format == Strace && f.Operations == 0 {
		return fmt.Errorf("no call is about a file in %s; name the folder that the program used with --root", f.Place())
	}
	return err
}

// Place names the Root for a person.
func (i Info) Place() string {
	if i.Root == "" {
		return "the folder where the command started"
	}
	return i.Root
}

// Each reads the trace from its start.
func (f *File) Each(ctx context.Context, visit trace.Visit) (err error) {
	switch in := f.reader(ctx); f.Format {
	case Strace:
		f.Outside, err = f.survey.ReadAll(in, f.Root, visit)
		return err
	case Dbench:
		return dbench.ReadAll(in, visit)
	default:
		return trace.ReadAll(in, visit)
	}
}

var packers = map[string]string{"\x1f\x8b": "gzip", "\x28\xb5\x2f\xfd": "zstd", "\xfd7zXZ": "xz", "BZh": "bzip2"}

func detect(in io.Reader) (format string, err error) {
	err = trace.Lines(in, func(number int, line string) error {
		for magic, packer := range packers {
			if strings.HasPrefix(line, magic) {
				return fmt.Errorf("it is compressed; pipe it through %s -dc, and give - as the file", packer)
			}
		}
		switch {
		case strings.ContainsRune(line, 0):
			return textfile.ErrNotText
		case strings.HasPrefix(line, trace.Magic):
			format = Own
		case dbench.Starts(line):
			format = Dbench
		case strace.Starts(line):
			format = Strace
		default:
			return trace.BadLine(number, fmt.Errorf("%s starts no trace; give one from cfs trace record, a dbench load file or the output of strace -f", trace.Excerpt(line)))
		}
		return io.EOF
	})
	if format != "" {
		return format, nil
	} else if err == nil {
		err = errors.New("it is empty; record a trace with cfs trace record or strace -f -o")
	}
	return "", err
}
