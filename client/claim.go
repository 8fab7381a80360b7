package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const methodClaim socket.Method[venus.Claim, venus.Claimed] = "claim"

// Claim is venus.Venus.Claim.
func (c *Control) Claim(ctx context.Context, claim venus.Claim) (venus.Claimed, error) {
	return ask(ctx, c, methodClaim, claim)
}
