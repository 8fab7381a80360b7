package server

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *service) wants(ctx context.Context, packed []byte) (*home.Volume, []blockstream.Want, error) {
	v, err := s.volume(ctx)
	if err != nil {
		return nil, nil, err
	}
	wants, err := blockstream.DecodeWants(packed)
	return v, wants, err
}

// effort returns as much of the wanted effort as there is memory for. The
// compressors of the highest two take 40 and 12 MB, for as long as a slow link needs them.
func (s *service) effort(wanted blockstream.Effort) (effort blockstream.Effort, release func()) {
	for effort = min(wanted, blockstream.Best); effort > blockstream.Balanced; effort-- {
		if places := s.compressors[effort]; places.TryAcquire(1) {
			return effort, func() { places.Release(1) }
		}
	}
	return effort, func() {}
}

func (s *service) Fetch(request *pb.FetchRequest, stream pb.Volumes_FetchServer) error {
	v, wants, err := s.wants(stream.Context(), request.Wants)
	if err != nil {
		return err
	}
	effort, release := s.effort(blockstream.Effort(request.Effort))
	defer release()
	out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error {
		return stream.Send(&pb.Data{Data: data})
	}), effort)
	var order []content.Ref
	for _, want := range wants {
		order = append(append(order, want.Ref), want.Bases...)
	}
	load := v.Blocks.Reader(order)
	for _, want := range wants {
		var p blockstream.Parcel
		if p, err = s.pack(v, load, want); err == nil {
			err = out.Put(p)
		}
		if err = cmp.Or(err, pace(stream.Context())); err != nil {
			break
		}
	}
	if closeErr := out.Close(); err == nil {
		return closeErr
	}
	return err
}

func unavailable(err error) bool {
	return errors.Is(err, kv.ErrNotFound) || errors.Is(err, kv.ErrDamaged)
}

// pack returns the cheapest answer to a want.
func (s *service) pack(v *home.Volume, load content.Loader, want blockstream.Want) (blockstream.Parcel, error) {
	block, err := load(content.Piece{Ref: want.Ref})
	if errors.Is(err, kv.ErrDamaged) {
		s.logger.Error("a stored block is damaged, and clients are asked for it; run cfs check --repair", "block", want.Ref)
		// On a full disk it is left to that.
		_ = v.Wants.NoteDamage(want.Ref)
	}
	if unavailable(err) {
		return blockstream.Parcel{Form: blockstream.Absent}, nil
	} else if err != nil {
		return blockstream.Parcel{}, err
	}
	s.likeness.Note(want.Ref, block)
	if len(want.Bases) > 0 {
		base, err := blockstream.Join(want.Bases, load)
		if !unavailable(err) {
			return s.orSuggestion(v, want, block, blockstream.Smaller(block, delta.Encode(base, block))), err
		}
		if len(want.Signature) == 0 {
			return blockstream.Parcel{Form: blockstream.UnknownBase}, nil
		}
	}
	if len(want.Signature) > 0 {
		blind, err := delta.EncodeBlind(want.Signature, block)
		return blockstream.Smaller(block, blind), err
	}
	return blockstream.Parcel{Form: blockstream.Whole, Data: block}, nil
}

// orSuggestion returns the answer to a want, or better bases if that is large enough to be worth another request.
func (s *service) orSuggestion(v *home.Volume, want blockstream.Want, block []byte, answer blockstream.Parcel) blockstream.Parcel {
	if !want.Curious || len(answer.Data) < delta.LeastFound {
		return answer
	}
	found := s.likeness.Find(want.Ref, block)
	// Another volume's hashes are not the caller's to know.
	held, err := v.Blocks.Holds(found)
	var better []content.Ref
	for i := 0; err == nil && i < len(found); i++ {
		if held[i] {
			better = append(better, found[i])
		}
	}
	if slices.Equal(blockstream.Prefer(want.Bases, better), want.Bases) {
		return answer
	}
	return blockstream.Parcel{Form: blockstream.Suggestion, Data: blockstream.EncodeRefs(better)}
}

func (s *service) Missing(ctx context.Context, request *pb.MissingRequest) (*pb.MissingReply, error) {
	v, wants, err := s.wants(ctx, request.Blocks)
	if err != nil {
		return nil, err
	}
	refs := make([]content.Ref, len(wants))
	for i, want := range wants {
		refs[i] = want.Ref
	}
	holds := v.Blocks.Holds
	if request.Spare && callerOf(ctx).right >= access.MayWrite {
		holds = v.Blocks.Spare
	}
	held, err := holds(refs)
	if err == nil {
		err = v.Wants.DiscountDamage(refs, held)
	}
	reply := new(pb.MissingReply)
	if quota := callerOf(ctx).volume.Quota; quota > 0 && err == nil {
		var used int64
		used, err = v.Blocks.Usage()
		reply.Room = new(uint64(max(0, quota-used)))
	}
	for _, has := range held {
		reply.Missing = append(reply.Missing, !has)
	}
	return reply, err
}
