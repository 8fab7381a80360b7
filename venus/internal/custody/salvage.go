package custody

import (
	"context"
	"fmt"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
)

// salvage gives the server what this host's cache and devices have of a lost host's files, and
// returns those versions. It sends private blocks too, so only this mount's own user may ask for it.
func (c *Custody) salvage(ctx context.Context, home *remote.Keepers, host uint64, dryRun bool) ([]volume.Use, error) {
	uses, err := home.Uses(ctx, host, false)
	if err != nil {
		return nil, err
	}
	var (
		salvaged []volume.Use
		finds    []upload.Find
		found    = map[content.Ref]bool{}
	)
	for _, use := range uses {
		load := c.searchFor(ctx, use)
		if !found[use.Content] && content.CanLoad(use.Content, load) {
			found[use.Content] = true
			finds = append(finds, upload.Find{File: use.Content, Load: load})
		}
	}
	for _, use := range uses {
		if found[use.Content] {
			salvaged = append(salvaged, use)
		}
	}
	if dryRun || ctx.Err() != nil {
		return salvaged, context.Cause(ctx)
	}
	return salvaged, c.Uploader.Forward(ctx, home, finds)
}

// searchFor returns a loader that tries the cache and then every source, however slow.
func (c *Custody) searchFor(ctx context.Context, use volume.Use) content.Loader {
	search := sources.Supplier(c.Sources)
	return func(p content.Piece) ([]byte, error) {
		if block, err := c.Cache.GetOnce(p); err == nil {
			return block, nil
		}
		need := check.Need{File: check.File{Path: use.Path, Content: use.Content}, Block: p}
		if block := search(ctx, need); block != nil {
			return block, nil
		}
		if p.Ref == use.Content {
			return nil, fetch.ErrLost
		}
		// The server may have the chunks that the file shares with an older version.
		return c.Fetcher.Get(ctx, &fetch.File{Content: use.Content, Path: use.Path}, p)
	}
}

// unsearched fails if an included device could not be looked at.
func (c *Custody) unsearched() error {
	for _, s := range c.Sources.List() {
		// A peer that is connected gives the server what it has by itself.
		isPeer := strings.HasPrefix(s.Source, peer.Scheme)
		if !isPeer && (s.State == lookaside.Absent || s.State == lookaside.SetAside) {
			return fmt.Errorf("%s is %s, and may have the last copy of a file; "+
				"plug it in, or leave it out with cfs lka -%s", s.Source, s.State, s.Source)
		}
	}
	return nil
}
