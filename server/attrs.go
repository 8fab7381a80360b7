package server

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *service) GetAttr(ctx context.Context, request *pb.GetAttrRequest) (*pb.Nodes, error) {
	return s.getAttr(ctx, request, false)
}

func (s *service) GetAttrPlusSHA(ctx context.Context, request *pb.GetAttrRequest) (*pb.Nodes, error) {
	return s.getAttr(ctx, request, true)
}

func (s *service) getAttr(ctx context.Context, request *pb.GetAttrRequest, withSHA1 bool) (*pb.Nodes, error) {
	reply := new(pb.Nodes)
	pages, err := s.newPager(ctx, request.State, withSHA1, func(page *pb.Nodes) error {
		reply = page
		return nil
	})
	if err != nil {
		return nil, err
	}
	ids, err := volume.DecodeIDs(request.Id)
	if err != nil || len(ids) != 1 {
		return nil, wire.ErrMalformed
	}
	id := ids[0]
	if len(request.Name) > 0 {
		if id, err = pages.state.Child(volume.Link{Dir: id, Name: string(request.Name)}); err != nil {
			return nil, err
		}
	}
	if n, err := pages.state.Node(id); err != nil {
		return nil, err
	} else if err := pages.addChanged(id, n, 0); err != nil {
		return nil, err
	}
	err = pages.flush()
	return reply, err
}

func (s *service) ValidateAttrs(request *pb.ValidateRequest, stream pb.Volumes_ValidateAttrsServer) error {
	return s.validate(request, stream, false)
}

func (s *service) ValidateAttrsPlusSHA(request *pb.ValidateRequest, stream pb.Volumes_ValidateAttrsPlusSHAServer) error {
	return s.validate(request, stream, true)
}

func (s *service) validate(request *pb.ValidateRequest, stream pb.Volumes_ValidateAttrsServer, withSHA1 bool) error {
	pages, err := s.newPager(stream.Context(), request.State, withSHA1, stream.Send)
	if err != nil {
		return err
	}
	ids, err := volume.DecodeIDs(request.Ids)
	if err != nil {
		return err
	}
	if err := pages.state.Each(ids, func(i int, n *volume.Node) error {
		var fingerprint uint64
		if i < len(request.Fingerprints) {
			fingerprint = request.Fingerprints[i]
		}
		return pages.addChanged(ids[i], n, fingerprint)
	}); err != nil {
		return err
	}
	return pages.flush()
}

func (s *service) Conflicts(request *pb.ConflictsRequest, stream pb.Volumes_ConflictsServer) error {
	pages, err := s.newPager(stream.Context(), request.State, false, stream.Send)
	if err != nil {
		return err
	}
	if err := pages.state.Conflicts(pages.add); err != nil {
		return err
	}
	return pages.flush()
}

func (s *service) List(request *pb.ListRequest, stream pb.Volumes_ListServer) error {
	pages, err := s.newPager(stream.Context(), request.State, request.WithSha1, stream.Send)
	if err != nil {
		return err
	}
	folders, err := volume.DecodeIDs(request.Folders)
	if err != nil || len(folders) == 0 {
		return wire.ErrMalformed
	}
	if pages.caller.right >= access.MayRead {
		pages.abbreviateFrom = int(request.AbbreviateFrom)
	}
	l := listing{pager: pages, budget: int64(min(request.Ahead, maxAhead))}
	if err := l.send(folders, int64(min(request.FoldersAhead, maxAhead))); err != nil {
		return err
	}
	return pages.flush()
}
