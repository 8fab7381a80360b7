package device

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
	"github.com/caravanfs/caravanfs/lookaside"
)

// A source is a tree of files and what is known about them.
type source struct {
	*shelf.Shelf
	info     lookaside.Info
	tree     *tree.Tree
	indexing atomic.Bool

	// witness is a path that exists while the device is plugged in.
	witness string
	// changed reports whether opening the source again would give another.
	changed func() bool
	// stop ends background work, if there is any.
	stop func()
}

func (s *source) Info() lookaside.Info {
	info := s.info
	info.Indexing = s.indexing.Load()
	return s.Describe(info)
}

func (s *source) Read(_ context.Context, name string, offset, length int64) iter.Seq2[shelf.Range, error] {
	return func(yield func(shelf.Range, error) bool) {
		for f, err := range s.tree.Open(name) {
			if !yield(shelf.Range{Reader: io.NewSectionReader(f, offset, length), FileSize: f.Size}, err) {
				return
			}
		}
	}
}

func (s *source) Present(context.Context) error {
	_, err := os.Lstat(s.witness)
	if errors.Is(err, fs.ErrNotExist) {
		_, err = witnessOf(s.info.Folder)
	}
	return err
}

func (s *source) Check(context.Context) error {
	if _, err := os.Lstat(s.witness); err != nil {
		return err
	}
	if s.changed() {
		return errChanged
	}
	return nil
}

func (s *source) Close() error {
	if s.stop != nil {
		s.stop()
	}
	return nil
}
