package exporter

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
)

var errUnfinished = errors.New("unfinished")

// A step writes one chunk of a file, or with last set ends the file.
type step struct {
	item  item
	piece content.Piece
	last  bool
	err   error
}

// A fetcher asks for the chunks of many files at a time, and has one file open.
type fetcher struct {
	*run
	steps []step
	open  *partFile
}

func (f *fetcher) add(ctx context.Context, it item) error {
	var failed error
	load := func(p content.Piece) (recipe []byte, err error) {
		failed = f.source.Fetch(ctx, []content.Ref{p.Ref}, func(got blockstream.Parcel) error {
			recipe, err = f.unpack(got, p.Ref)
			return nil
		})
		return recipe, cmp.Or(failed, err)
	}
	err := content.Walk(content.Piece{Ref: it.Content}, load, func(p content.Piece) error {
		if !p.IsHole() {
			failed = f.queue(ctx, step{item: it, piece: p})
		}
		return failed
	})
	if failed != nil {
		return failed
	}
	return f.queue(ctx, step{item: it, last: true, err: err})
}

func (f *fetcher) queue(ctx context.Context, s step) error {
	if f.steps = append(f.steps, s); len(f.steps) < blockstream.MaxWants/4 {
		return nil
	}
	return f.flush(ctx)
}

func (f *fetcher) unpack(p blockstream.Parcel, ref content.Ref) ([]byte, error) {
	if p.Form == blockstream.Absent {
		return nil, fmt.Errorf("%s lacks its content; it is damaged there, or still on the host that wrote it", f.holder)
	}
	return p.Open(ref, nil)
}

// flush takes all the queued steps.
func (f *fetcher) flush(ctx context.Context) error {
	var chunks []content.Ref
	for _, s := range f.steps {
		if !s.last {
			chunks = append(chunks, s.piece.Ref)
		}
	}
	if err := f.endFiles(ctx); err != nil || len(chunks) == 0 {
		return err
	}
	return f.source.Fetch(ctx, chunks, func(p blockstream.Parcel) error {
		s, file := f.next()
		if file.err == nil {
			var chunk []byte
			chunk, file.err = f.unpack(p, s.piece.Ref)
			if file.err == nil {
				_, file.err = file.file.WriteAt(chunk, s.piece.Offset)
			}
		}
		return f.endFiles(ctx)
	})
}

// next takes a step off the queue, and opens its file if need be.
func (f *fetcher) next() (step, *partFile) {
	s := f.steps[0]
	f.steps = f.steps[1:]
	if f.open == nil {
		f.open = f.begin(s.item)
	}
	return s, f.open
}

// endFiles takes the steps up to the next one that needs a chunk.
func (f *fetcher) endFiles(ctx context.Context) error {
	for len(f.steps) > 0 && f.steps[0].last && ctx.Err() == nil {
		s, file := f.next()
		f.open, file.err = nil, cmp.Or(file.err, s.err)
		if err := f.note(s.item, f.end(file)); err != nil {
			return err
		}
	}
	return ctx.Err()
}

func (f *fetcher) abandon() {
	if f.open != nil {
		f.open.err = errUnfinished
		_ = f.end(f.open)
	}
}
