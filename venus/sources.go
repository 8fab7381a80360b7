package venus

import (
	"context"
	"fmt"
	"path/filepath"
	"strings"

	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/device"
	"github.com/caravanfs/caravanfs/lookaside/peer"
	"github.com/caravanfs/caravanfs/lookaside/web"
	"github.com/caravanfs/caravanfs/venus/internal/courier"
)

// Sources returns the lookaside sources.
func (v *Venus) Sources() *lookaside.Set { return v.sources }

func (v *Venus) openSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	switch scheme, _, isURL := strings.Cut(request.Path, "://"); {
	case request.Path == courier.SourceName:
		return courier.OpenSource(v.va.dock)
	case !isURL || filepath.IsAbs(request.Path):
		return device.Open(ctx, request)
	case scheme == "http" || scheme == "https":
		return web.Open(ctx, request)
	case scheme == "peer" && v.peers == nil:
		return nil, errNoPeers
	case scheme == "peer":
		return peer.Open(ctx, request, v.peers)
	default:
		return nil, fmt.Errorf("%s:// is no kind of source; use a path, http://, https:// or peer://", scheme)
	}
}
