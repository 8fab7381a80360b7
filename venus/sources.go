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

// sourcesDir is where a cache remembers its sources.
const sourcesDir = "lookaside"

// Sources returns the lookaside sources.
func (v *Venus) Sources() *lookaside.Set { return v.sources }

func (v *Venus) openSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	if request.Path == courier.SourceName {
		return courier.OpenSource(v.va.dock)
	} else if strings.HasPrefix(request.Path, "peer://") && v.peers != nil {
		return peer.Open(ctx, request, v.peers)
	}
	return OpenSource(ctx, request)
}

// OpenSource is a lookaside.Opener for the kinds of source that need no mount.
func OpenSource(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	switch scheme, _, isURL := strings.Cut(request.Path, "://"); {
	case request.Path == courier.SourceName:
		return nil, lookaside.ErrAbsent
	case !isURL || filepath.IsAbs(request.Path):
		return device.Open(ctx, request)
	case scheme == "http" || scheme == "https":
		return web.Open(ctx, request)
	case scheme == "peer":
		return nil, errNoPeers
	default:
		return nil, fmt.Errorf("%s:// is no kind of source; use a path, http://, https:// or peer://", scheme)
	}
}
