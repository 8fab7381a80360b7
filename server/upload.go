package server

import (
	"cmp"
	"errors"
	"fmt"
	"io"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

const (
	// mostWaste is twice what a client sends in one call. Without it, a few
	// kilobytes that unpack to one block again and again could go on for ever.
	mostWaste = 128 << 20
	// leastCost makes the smallest blocks count too.
	leastCost = 4 << 10
)

// An upload is the server's side of one Store call.
type upload struct {
	service *service
	in      *blockstream.Reader
	volume  *home.Volume
	intake  *home.Intake
	damage  home.Damage
	seen    map[content.Ref]bool
	// waste counts the bytes that were repeated or could not be used.
	waste int
}

func (s *service) Store(stream pb.Volumes_StoreServer) error {
	first, err := stream.Recv()
	if errors.Is(err, io.EOF) {
		return wire.ErrMalformed
	} else if err != nil {
		return err
	}
	entry := callerOf(stream.Context()).volume
	v, err := s.volume(stream.Context())
	if err != nil {
		return err
	}
	u := upload{service: s, volume: v, intake: v.Blocks.Intake(), seen: map[content.Ref]bool{}}
	if u.damage, err = v.Wants.Damage(); err != nil {
		return err
	}
	u.intake.Quota = entry.Quota
	u.in, err = blockstream.Receive(func() (*pb.StoreRequest, error) {
		message, err := stream.Recv()
		if err == nil {
			// The client paces itself by these.
			err = stream.Send(&pb.StoreReply{})
		}
		return message, err
	}, first.Compressed)
	for err == nil {
		err = cmp.Or(pace(stream.Context()), u.takeNext())
	}
	// What has arrived is kept, so that a link that often breaks still gets somewhere.
	if flushErr := u.intake.Flush(); errors.Is(err, io.EOF) {
		err = flushErr
	}
	switch {
	case u.in.Broken() != nil:
		return u.in.Broken()
	case errors.As(err, new(*home.MissingError)):
		return nil
	case errors.Is(err, home.ErrOverQuota):
		return fmt.Errorf("%w of %s; ask the server's administrator to raise it", err, humanize.Bytes(uint64(entry.Quota)))
	}
	return err
}

// next blames the client for whatever cannot be unpacked.
func (u *upload) next(mayEnd bool) (blockstream.Parcel, error) {
	p, err := u.in.Next()
	if err != nil && (!mayEnd || !errors.Is(err, io.EOF)) {
		err = wire.ErrMalformed
	}
	return p, err
}

// takeNext passes over a block whose base or pieces are missing, so that it
// does not cost the rest of the stream. The commit will name it.
func (u *upload) takeNext() error {
	label, err := u.next(true)
	if err != nil {
		return err
	}
	wants, err := blockstream.DecodeWants(label.Data)
	if err != nil {
		return err
	} else if label.Form != blockstream.Label || len(wants) != 1 {
		return wire.ErrMalformed
	}
	ref := wants[0].Ref
	p, err := u.next(false)
	if err != nil {
		return err
	}
	if u.seen[ref] || ref.IsHole() {
		return u.pass(p, label)
	}
	base, err := blockstream.Join(wants[0].Bases, u.intake.Block)
	if unavailable(err) {
		return u.pass(p, label)
	} else if err != nil {
		return err
	}
	block, err := p.Open(ref, base)
	if err != nil {
		return err
	}
	if len(u.seen) == blockstream.MaxWants {
		return fmt.Errorf("%w: one call takes %d blocks", errTooLarge, blockstream.MaxWants)
	}
	u.seen[ref] = true
	u.service.likeness.Note(ref, block)
	if damaged, err := u.damage.Has(ref); err != nil {
		return err
	} else if !damaged {
		return u.intake.Take(ref, block, mainBase(wants[0].Bases, p))
	}
	// A recipe's pieces go first.
	if err := u.intake.Flush(); err != nil {
		return err
	}
	return u.volume.Wants.Mend(ref, block)
}

// mainBase returns the base that a parcel takes most from, or zero.
func mainBase(bases []content.Ref, p blockstream.Parcel) (main content.Ref) {
	if p.Form != blockstream.Delta {
		return main
	}
	var start, most int64
	for _, base := range bases {
		copied := delta.Copied(p.Data, start, start+base.Size)
		if copied > most && !base.IsHole() {
			main, most = base, copied
		}
		start += base.Size
	}
	return main
}

func (u *upload) pass(p, label blockstream.Parcel) error {
	if u.waste += len(p.Data) + len(label.Data) + leastCost; u.waste > mostWaste {
		return fmt.Errorf("%w: it goes on with blocks that are repeated or of no use", errTooLarge)
	}
	return nil
}
