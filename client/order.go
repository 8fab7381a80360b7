package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodReadOrder socket.Method[[]string, []venus.Extent] = "readorder"
	methodPrefetch  socket.Method[[]venus.Extent, nothing]  = "prefetch"
)

func (d *daemon) registerOrder(s *socket.Server) {
	methodReadOrder.Handle(s, d.venus.ReadOrder)
	methodPrefetch.Handle(s, func(ctx context.Context, extents []venus.Extent) (nothing, error) {
		return false, d.venus.Prefetch(ctx, extents)
	})
}

// ReadOrder is venus.Venus.ReadOrder.
func (c *Control) ReadOrder(ctx context.Context, paths []string) ([]venus.Extent, error) {
	return ask(ctx, c, methodReadOrder, paths)
}

// Prefetch is venus.Venus.Prefetch.
func (c *Control) Prefetch(ctx context.Context, extents []venus.Extent) error {
	_, err := ask(ctx, c, methodPrefetch, extents)
	return err
}
