package venus

import (
	"context"
	"strings"

	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

// sourcesDir is where a cache remembers its sources.
const sourcesDir = "lookaside"

const peerScheme = "peer://"

// Sources returns the lookaside sources.
func (v *Venus) Sources() *lookaside.Set { return v.sources }

func (v *Venus) openSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	if request.Path == sources.VA {
		return relay.OpenSource(v.va.dock)
	} else if strings.HasPrefix(request.Path, peerScheme) && v.peers != nil {
		return peer.Open(ctx, request, v.peers)
	}
	return sources.Open(ctx, request)
}
