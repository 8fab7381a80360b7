package server

import (
	"context"
	"errors"
	"io"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/delta"
	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/parcel"
	"github.com/caravanfs/caravanfs/internal/wire"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *service) wants(name string, packed []byte) (*home.Volume, []parcel.Want, error) {
	v, err := s.registry.volume(name)
	if err != nil {
		return nil, nil, err
	}
	wants, err := parcel.DecodeWants(packed)
	for _, want := range wants {
		err = errors.Join(err, s.require(rpc.Delta, len(want.Bases)+len(want.Signature) > 0))
	}
	return v, wants, err
}

func (s *service) Fetch(request *pb.FetchRequest, stream pb.Volumes_FetchServer) error {
	v, wants, err := s.wants(request.Volume, request.Wants)
	if err = errors.Join(err, s.require(rpc.Zstd, request.Effort > 0)); err != nil {
		return err
	}
	out := parcel.NewWriter(parcel.Sink(func(data []byte) error {
		return stream.Send(&pb.Data{Data: data})
	}), parcel.Effort(request.Effort))
	for _, want := range wants {
		var p parcel.Parcel
		if p, err = s.pack(v, want); err == nil {
			err = out.Put(p)
		}
		if err != nil {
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
func (s *service) pack(v *home.Volume, want parcel.Want) (parcel.Parcel, error) {
	block, err := v.Block(content.Piece{Ref: want.Ref})
	if errors.Is(err, kv.ErrDamaged) {
		s.logger.Error("a stored block is damaged", "block", want.Ref)
	}
	if unavailable(err) {
		return parcel.Parcel{Form: parcel.Absent}, nil
	} else if err != nil {
		return parcel.Parcel{}, err
	}
	if len(want.Bases) > 0 {
		base, err := parcel.Join(want.Bases, v.Block)
		if !unavailable(err) {
			return parcel.Smaller(block, delta.Encode(base, block)), err
		}
		if len(want.Signature) == 0 {
			return parcel.Parcel{Form: parcel.UnknownBase}, nil
		}
	}
	if len(want.Signature) > 0 {
		blind, err := delta.EncodeBlind(want.Signature, block)
		return parcel.Smaller(block, blind), err
	}
	return parcel.Parcel{Form: parcel.Whole, Data: block}, nil
}

func (s *service) Missing(_ context.Context, request *pb.MissingRequest) (*pb.MissingReply, error) {
	v, wants, err := s.wants(request.Volume, request.Blocks)
	reply := new(pb.MissingReply)
	for i := 0; i < len(wants) && err == nil; i++ {
		var held bool
		held, err = v.HasBlock(wants[i].Ref)
		reply.Missing = append(reply.Missing, !held)
	}
	return reply, err
}

func (s *service) Store(stream pb.Volumes_StoreServer) error {
	first, err := stream.Recv()
	if err != nil {
		return err
	}
	if err := s.require(rpc.Zstd, first.Compressed); err != nil {
		return err
	}
	in, err := parcel.NewReader(parcel.Messages(func() ([]byte, error) {
		message, err := stream.Recv()
		if err != nil {
			return nil, err
		}
		// The client paces itself by these.
		return message.Data, stream.Send(&pb.StoreReply{})
	}), first.Compressed)
	for err == nil {
		err = s.storeNext(first.Volume, in)
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// storeNext passes over a block whose base or pieces are missing, so that it
// does not cost the rest of the stream. The commit will name it.
func (s *service) storeNext(name string, in *parcel.Reader) error {
	label, err := in.Next()
	if err != nil {
		return err
	}
	v, wants, err := s.wants(name, label.Data)
	if err != nil {
		return err
	}
	if label.Form != parcel.Label || len(wants) != 1 {
		return wire.ErrMalformed
	}
	p, err := in.Next()
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	} else if err != nil {
		return err
	}
	base, err := parcel.Join(wants[0].Bases, v.Block)
	if unavailable(err) {
		return nil
	} else if err != nil {
		return err
	}
	block, err := p.Open(wants[0].Ref, base)
	if err != nil {
		return err
	}
	if err := v.PutBlock(wants[0].Ref, block); !errors.As(err, new(*home.MissingError)) {
		return err
	}
	return nil
}
