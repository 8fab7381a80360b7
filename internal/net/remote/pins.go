package remote

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// Pin tells a server where a cache stands. Receipts, from an earlier call, is for a cache that
// has at some moment since had no work that rests on the past; without it the pin does not move on.
// No program waits for it, so it is not counted among the requests.
func Pin(ctx context.Context, home Home, cache volume.Keeper, seq uint64, receipts *uint64) (uint64, error) {
	s, ok := home.(*session)
	if !ok {
		return 0, nil
	}
	reply, err := pb.NewRetentionClient(s.conn).Pin(ctx, &pb.PinRequest{Volume: s.server.Volume, Cache: cache.ID, Host: []byte(cache.Name), Seq: seq, Receipts: receipts})
	return reply.GetReceipts(), translate(ctx, err)
}

// Entrust is Missing for a cache that will drop the blocks: those that the home has are kept under its pin.
func Entrust(ctx context.Context, home Home, blocks []content.Ref) ([]bool, error) {
	if s, ok := home.(*session); ok {
		return s.missing(ctx, blocks, true)
	}
	return home.Missing(ctx, blocks)
}
