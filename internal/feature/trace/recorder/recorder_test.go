package recorder

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/venus"
)

// flat is a file system and its tree, which answer nothing but StatFs.
type flat struct{ fuse.RawFileSystem }

func (flat) StatFs(<-chan struct{}, *fuse.InHeader, *fuse.StatfsOut) fuse.Status { return fuse.OK }

func (flat) Path(venus.Handle) string              { return "." }
func (flat) Stat(venus.Handle) (venus.Attr, error) { return venus.Attr{}, nil }
func (flat) InvalidateAll(context.Context) error   { return nil }

func TestStuckReaderEndsTheRecordingAndHoldsNoRequestUp(t *testing.T) {
	fs := Wrap(flat{}, flat{})
	fs.backlog = 1000
	var text strings.Builder
	err := fs.Record(t.Context(), Request{}, func(part Part) error {
		if text.Len() == 0 {
			// All these are answered while the reader has yet to return.
			for range 1000 {
				fs.StatFs(nil, &fuse.InHeader{}, &fuse.StatfsOut{})
			}
			if fs.current.Load() != nil {
				t.Fatal("it is still recording")
			}
		}
		text.Write(part.Lines)
		return nil
	})
	kept := 0
	unreadable := trace.ReadAll(strings.NewReader(text.String()), func(*trace.Op) error {
		kept++
		return nil
	})
	if !errors.Is(err, errBehind) || unreadable != nil || kept == 0 || text.Len() > 2*fs.backlog {
		t.Errorf("got %v, and a trace of %d operations with %v", err, kept, unreadable)
	}
}

func TestStopEndsOnlyItsOwnRecording(t *testing.T) {
	fs, operations := Wrap(flat{}, flat{}), 0
	err := fs.Record(t.Context(), Request{Name: "mine"}, func(part Part) error {
		operations += part.Operations
		for _, name := range []string{"other", "mine", "mine"} {
			fs.StatFs(nil, &fuse.InHeader{}, &fuse.StatfsOut{})
			fs.Stop(name)
		}
		return nil
	})
	if err != nil || operations != 2 {
		t.Errorf("got %v and %d operations, want the 2 before the stop", err, operations)
	}
}

func TestNothingIsAllocatedWhileOff(t *testing.T) {
	var (
		fs    fuse.RawFileSystem = Wrap(fuse.NewDefaultRawFileSystem(), nil)
		open                     = new(fuse.OpenIn)
		out                      = new(fuse.CreateOut)
		input                    = new(fuse.ReadIn)
	)
	if n := testing.AllocsPerRun(100, func() {
		fs.Lookup(nil, &open.InHeader, "a", &out.EntryOut)
		fs.Open(nil, open, &out.OpenOut)
		fs.Read(nil, input, nil)
	}); n > 0 {
		t.Errorf("%v allocations", n)
	}
}

// BenchmarkOff gives the cost of the wrapper, as the difference between the two.
func BenchmarkOff(b *testing.B) {
	bare, in, out := fuse.NewDefaultRawFileSystem(), new(fuse.OpenIn), new(fuse.OpenOut)
	for name, fs := range map[string]fuse.RawFileSystem{"bare": bare, "wrapped": Wrap(bare, nil)} {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				fs.Open(nil, in, out)
			}
		})
	}
}
