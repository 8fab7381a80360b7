package exporter

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

var (
	errAbsent     = errors.New("the server lacks its content; it is damaged there, or still on the host that wrote it")
	errUnfinished = errors.New("unfinished")
)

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
		failed = f.fetch(ctx, []blockstream.Want{{Ref: p.Ref}}, func(next func() (blockstream.Parcel, error)) error {
			got, broken := next()
			recipe, err = open(got, p.Ref)
			return broken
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

func open(p blockstream.Parcel, ref content.Ref) ([]byte, error) {
	if p.Form == blockstream.Absent {
		return nil, errAbsent
	}
	return p.Open(ref, nil)
}

func (f *fetcher) queue(ctx context.Context, s step) error {
	if f.steps = append(f.steps, s); len(f.steps) < blockstream.MaxWants/4 {
		return nil
	}
	return f.flush(ctx)
}

func (f *fetcher) flush(ctx context.Context) error {
	var wants []blockstream.Want
	steps := f.steps
	for _, s := range steps {
		if !s.last {
			wants = append(wants, blockstream.Want{Ref: s.piece.Ref})
		}
	}
	f.steps = nil
	return f.fetch(ctx, wants, func(next func() (blockstream.Parcel, error)) error {
		for _, s := range steps {
			if err := cmp.Or(ctx.Err(), f.take(s, next)); err != nil {
				return err
			}
		}
		return nil
	})
}

func (f *fetcher) take(s step, next func() (blockstream.Parcel, error)) error {
	if f.open == nil {
		f.open = f.begin(s.item)
	}
	file := f.open
	if s.last {
		f.open, file.err = nil, cmp.Or(file.err, s.err)
		return f.note(s.item, f.end(file))
	}
	p, err := next()
	if err == nil && file.err == nil {
		var chunk []byte
		if chunk, file.err = open(p, s.piece.Ref); file.err == nil {
			_, file.err = file.file.WriteAt(chunk, s.piece.Offset)
		}
	}
	return err
}

func (f *fetcher) abandon() {
	if f.open != nil {
		f.open.err = errUnfinished
		_ = f.end(f.open)
	}
}

// fetch lets use draw one parcel for each want.
func (f *fetcher) fetch(ctx context.Context, wants []blockstream.Want, use func(next func() (blockstream.Parcel, error)) error) error {
	if len(wants) == 0 {
		return use(nil)
	}
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request := &pb.FetchRequest{Volume: f.Volume, Wants: blockstream.EncodeWants(wants...)}
	if f.compress {
		request.Effort = uint32(blockstream.Fastest)
	}
	stream, err := f.Server.Fetch(ctx, request)
	if err != nil {
		return err
	}
	in, err := blockstream.Receive(stream.Recv, f.compress)
	if err != nil {
		return err
	}
	err = use(func() (blockstream.Parcel, error) {
		p, err := in.Next()
		if err != nil {
			err = cmp.Or(in.Broken(), wire.ErrMalformed)
		}
		return p, err
	})
	if err == nil {
		// Reading the end frees the decompressor, and spares the server a cancelled call.
		_, _ = in.Next()
	}
	return err
}
