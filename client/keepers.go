package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodKeepers  socket.Method[nothing, []venus.Keeper] = "host list"
	methodTakeFrom socket.Method[string, venus.Status]    = "host take"
	methodRetire   socket.Method[nothing, venus.Status]   = "host retire"
	methodGiveUp   socket.Method[givingUp, venus.Loss]    = "host lost"
)

type givingUp struct {
	Host   string
	DryRun bool
}

func (d *daemon) registerKeepers(s *socket.Server) {
	v := d.venus
	methodKeepers.Handle(s, func(ctx context.Context, _ nothing) ([]venus.Keeper, error) { return v.Keepers(ctx) })
	methodGiveUp.Handle(s, func(ctx context.Context, g givingUp) (venus.Loss, error) { return v.GiveUp(ctx, g.Host, g.DryRun) })
	thenStatus(s, v, methodTakeFrom, v.TakeFrom)
	thenStatus(s, v, methodRetire, func(ctx context.Context, _ nothing) error { return v.Retire(ctx) })
}

// Keepers is venus.Venus.Keepers.
func (c *Control) Keepers(ctx context.Context) ([]venus.Keeper, error) {
	keepers, err := ask(ctx, c, methodKeepers, false)
	return listed(keepers), err
}

// TakeFrom is venus.Venus.TakeFrom.
func (c *Control) TakeFrom(ctx context.Context, host string) (venus.Status, error) {
	return status(ctx, c, methodTakeFrom, host)
}

// Retire is venus.Venus.Retire.
func (c *Control) Retire(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodRetire, false)
}

// GiveUp is venus.Venus.GiveUp.
func (c *Control) GiveUp(ctx context.Context, host string, dryRun bool) (venus.Loss, error) {
	loss, err := ask(ctx, c, methodGiveUp, givingUp{host, dryRun})
	loss.Reversions = listed(loss.Reversions)
	loss.Salvaged = listed(loss.Salvaged)
	loss.Abandoned = listed(loss.Abandoned)
	return loss, err
}
