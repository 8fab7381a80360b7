package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodIdentity socket.Method[nothing, string]      = "identity"
	methodDeliver  socket.Method[venus.Delivery, bool] = "deliver"
)

func (d *daemon) registerDelivery(s *socket.Server) {
	methodIdentity.Handle(s, func(context.Context, nothing) (string, error) { return d.venus.Identity(), nil })
	methodDeliver.Handle(s, d.venus.Deliver)
}

// Identity is venus.Venus.Identity.
func (c *Control) Identity(ctx context.Context) (string, error) {
	return ask(ctx, c, methodIdentity, false)
}

// Deliver is venus.Venus.Deliver.
func (c *Control) Deliver(ctx context.Context, d venus.Delivery) (conflict bool, err error) {
	return ask(ctx, c, methodDeliver, d)
}
