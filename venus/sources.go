package venus

import (
	"context"

	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/device"
	"github.com/caravanfs/caravanfs/venus/internal/courier"
)

// Sources returns the lookaside sources.
func (v *Venus) Sources() *lookaside.Set { return v.sources }

func (v *Venus) openSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	if request.Path == courier.SourceName {
		return courier.OpenSource(v.va.dock)
	}
	return device.Open(ctx, request)
}
