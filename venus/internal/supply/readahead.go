package supply

import (
	"context"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
)

// A Range is what a program reads at once.
type Range struct{ Offset, Length int64 }

// reach is how far to read ahead within a file: a few seconds of the link, or
// all that is allowed when a source may be supplying it.
func (s *Supply) reach() int64 {
	if s.Sources.Active() {
		return s.Window
	}
	return min(s.Window, max(2*content.ChunkSize, fetch.Squeeze*s.Meter.Estimate().In(time.Second)))
}

// ReadAhead fetches a range of a large file ahead of its reader, and on the
// first read the whole of it at leisure, so that it is there offline.
func (f *File) ReadAhead(ctx context.Context, reader *Reader, r Range) {
	from, until, first := reader.advance(r, f.reach())
	if !f.Content.IsRecipe() {
		return
	}
	if from < until {
		f.Fetcher.Ahead(f.Describe(ctx), from, until, fetch.Soon)
	}
	if first && f.Content.Size <= f.WholeFile {
		f.Fetcher.Ahead(f.Describe(ctx), 0, f.Content.Size, fetch.Idle)
	}
	for at := (r.Offset + content.ChunkSize - 1) &^ (content.ChunkSize - 1); at < min(r.Offset+r.Length, f.Content.Size); at += content.ChunkSize {
		if chunk, err := content.Locate(f.Content, at, f.Cache.Get); err == nil {
			f.Cache.Touch(chunk.Ref)
		}
	}
}

// A Reader follows the reads of one open file. It is safe for concurrent use.
type Reader struct {
	mu      sync.Mutex
	started bool
	// The reader has gone in order from start to next, and blocks are asked for up to asked.
	start, next, asked int64
}

// advance returns the range to ask for after a read, and whether it is the first.
func (a *Reader) advance(r Range, reach int64) (from, until int64, first bool) {
	// The kernel has several reads in flight, which arrive out of order.
	const slack = 2 * content.ChunkSize
	a.mu.Lock()
	defer a.mu.Unlock()
	first = !a.started
	if first || r.Offset < a.next-slack || r.Offset > a.next+slack {
		a.started, a.start, a.next, a.asked = true, r.Offset, 0, r.Offset
	}
	a.next = max(a.next, r.Offset+r.Length)
	window := min(reach, 8*(a.next-a.start))
	// One fault in a mapped file reads half a chunk, and says nothing of the next.
	if run := a.next - a.start; run < content.ChunkSize/2 || a.start > 0 && run <= content.ChunkSize || a.asked > a.next+window*3/4 {
		return 0, 0, first
	}
	from, a.asked = a.asked, a.next+window
	return from, a.asked, first
}
