package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/internal/store/check"
)

const methodCheck socket.Method[bool, check.Event] = "check"

// Check is venus.Venus.Check.
func (c *Control) Check(ctx context.Context, repair bool, emit func(check.Event) error) error {
	return stream(ctx, c, methodCheck, repair, emit)
}
