// Package sources opens the kinds of lookaside source that need no mount, and
// lets a repair search them.
package sources

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/lookaside/web"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/device"
)

// VA stands for a mount's VA among its sources.
const VA = "va:"

// ErrNoPeers answers a request for a peer where no server could vouch for it.
var ErrNoPeers = errors.New("a volume with no server has no peers; mount one from a server")

// Open is a lookaside.Opener.
func Open(ctx context.Context, request lookaside.Request) (lookaside.Source, error) {
	switch scheme, _, isURL := strings.Cut(request.Path, "://"); {
	case request.Path == VA:
		return nil, lookaside.ErrAbsent
	case !isURL || filepath.IsAbs(request.Path):
		return device.Open(ctx, request)
	case scheme == "http" || scheme == "https":
		return web.Open(ctx, request)
	case scheme == "peer":
		return nil, ErrNoPeers
	default:
		return nil, fmt.Errorf("%s:// is no kind of source; use a path, http://, https:// or peer://", scheme)
	}
}

// Supplier searches a set however slow it is, and gives up only once all its sources are indexed.
func Supplier(set *lookaside.Set) check.Supplier {
	return func(ctx context.Context, need check.Need) []byte {
		for {
			settled := !slices.ContainsFunc(set.List(), func(s lookaside.Stats) bool { return s.State == lookaside.Loading || s.State == lookaside.Indexing })
			block, found := set.Fetch(ctx, lookaside.Want{Block: need.Block, File: need.Content, SHA1: need.SHA1, Path: need.Path}, 0)
			if found || settled {
				return block
			}
			select {
			case <-ctx.Done():
				return nil
			case <-time.After(100 * time.Millisecond):
			}
		}
	}
}
