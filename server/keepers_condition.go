package server

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// These calls let a host and the server find out whether its golden copies are really there.

func (s *keepersService) ListPromises(request *pb.ListPromisesRequest, stream pb.Keepers_ListPromisesServer) error {
	v, k, err := s.caller(stream.Context(), request.Keeper)
	if err != nil {
		return err
	}
	promises, err := v.Custody.Promises(k)
	if err != nil {
		return err
	}
	if promises.Sum() == request.Sum {
		return stream.Send(&pb.Promises{Same: true})
	}
	files := map[volume.Condition][]content.Ref{}
	for file, c := range promises {
		files[c] = append(files[c], file)
	}
	for c := range files {
		for page := range slices.Chunk(files[c], blockstream.MaxWants) {
			if err := stream.Send(&pb.Promises{Files: blockstream.EncodeRefs(page), Condition: pb.Condition(c)}); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *keepersService) Inquire(ctx context.Context, request *pb.DutyRequest) (*pb.InquireReply, error) {
	v, k, err := s.caller(ctx, request.Keeper)
	files, errFiles := blockstream.DecodeRefs(request.Files)
	if err = errors.Join(err, errFiles); err != nil {
		return nil, err
	}
	asked, err := v.Custody.Inquire(k, files)
	if err != nil {
		return nil, err
	}
	_, err = s.announce(ctx, v)
	return &pb.InquireReply{Asked: asked}, err
}

func (s *keepersService) ListUses(request *pb.ListUsesRequest, stream pb.Keepers_ListUsesServer) error {
	v, err := s.service.volume(stream.Context())
	if err != nil {
		return err
	}
	list := v.Custody.OnlyAt
	if request.Lacking {
		list = v.Custody.LackingAt
	}
	files, err := list(request.Host)
	if err != nil || len(files) == 0 {
		return err
	}
	wanted := map[content.Ref]bool{}
	for _, file := range files {
		wanted[file] = true
	}
	isWanted := func(file content.Ref) (bool, error) { return wanted[file], nil }
	return v.EachUse(stream.Context(), isWanted, func(use volume.Use) error {
		file := blockstream.EncodeRefs([]content.Ref{use.Content})
		return stream.Send(&pb.Use{File: file, Path: []byte(use.Path), Seq: use.Version})
	})
}
