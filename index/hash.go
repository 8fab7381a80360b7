package index

import (
	"context"
	"errors"
	"io"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/index/internal/walk"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// unreadable is the Size of an entry whose file could not be hashed.
const unreadable = -1

// A hasher fills in entries from their files.
type hasher struct {
	tree    string
	workers int
	meter   *meter
}

func (h hasher) hashAll(ctx context.Context, entries []*Entry) error {
	h.meter.update(func(p *Progress) {
		p.ToHash += len(entries)
		for _, e := range entries {
			p.ToHashBytes += e.Size
		}
	})
	wake.Sleep(ctx, timeToSettle(entries, time.Now()))
	var next atomic.Int64
	var workers sync.WaitGroup
	for range h.workers {
		workers.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(entries)) && ctx.Err() == nil; i = next.Add(1) - 1 {
				if h.hash(ctx, entries[i]) != nil {
					entries[i].Size = unreadable
				} else {
					h.meter.update(func(p *Progress) { p.Hashed++ })
				}
			}
		})
	}
	workers.Wait()
	return ctx.Err()
}

// hash keeps the time from the listing, so the next run notices a file that
// changed while it was read.
func (h hasher) hash(ctx context.Context, e *Entry) error {
	f, err := walk.Open(filepath.Join(h.tree, e.Path))
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }()
	sums, err := content.Split(io.LimitReader(meteredReader{ctx, f, h.meter}, e.Size), content.Discard)
	if err != nil {
		return err
	}
	if sums.Ref.Size != e.Size {
		return errors.New("the file shrank")
	}
	e.Digest, e.SHA1, e.Chunks = sums.Ref.Digest, sums.SHA1, nil
	if sums.Ref.IsRecipe() {
		e.Chunks = sums.Chunks
	}
	return nil
}

// A meteredReader shows progress, and can be cancelled, within a large file.
type meteredReader struct {
	ctx   context.Context
	file  io.Reader
	meter *meter
}

func (r meteredReader) Read(buf []byte) (int, error) {
	if err := r.ctx.Err(); err != nil {
		return 0, err
	}
	n, err := r.file.Read(buf)
	r.meter.update(func(p *Progress) { p.HashedBytes += int64(n) })
	return n, err
}
