package server

import (
	"context"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/site"
)

var errNoGeoplex = status.Error(codes.FailedPrecondition, "the server is in no geoplex; see cfs geoplex init, and start it with --geoplex FILE")

// geoplexService lets administrators watch over the server's site, which is nil if it is in no geoplex.
type geoplexService struct {
	pb.UnimplementedGeoplexServer
	site *site.Site
}

func (s *geoplexService) GeoplexStatus(request *pb.GeoplexStatusRequest, stream pb.Geoplex_GeoplexStatusServer) error {
	if s.site == nil {
		return errNoGeoplex
	}
	return s.site.Status(stream.Context(), request.Wait, stream.Send)
}

func (s *geoplexService) Scrub(_ *pb.ScrubRequest, stream pb.Geoplex_ScrubServer) error {
	if s.site == nil {
		return errNoGeoplex
	}
	return s.site.Scrub(stream.Context(), stream.Send)
}

// fromGeoplex is a check.Supplier.
func (s *Server) fromGeoplex(ctx context.Context, need check.Need) (block []byte) {
	v, err := s.registry.volume(need.Volume)
	if err == nil {
		block, err = v.Blocks.BlockVia(need.Block.Ref, func(key []byte) ([]byte, error) {
			return s.store.site.Repair(ctx, key)
		})
	}
	if err != nil {
		s.logger.Warn("the geoplex cannot supply a block", "volume", need.Volume, "error", err)
	}
	return block
}
