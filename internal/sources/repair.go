package sources

import (
	"context"
	"log/slog"
	"os"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
)

// With opens the sources of a repair for the length of run. Each is an absolute path or a URL.
// Folders of backups are asked first.
func With(ctx context.Context, sources []string, run func(context.Context, check.Suppliers) error) error {
	var (
		from   check.Suppliers
		others []string
	)
	for _, source := range sources {
		if !backup.Is(source) {
			others = append(others, source)
			continue
		}
		folder, err := backup.Open(source, false)
		if err != nil {
			return err
		}
		defer func() { _ = folder.Close() }() // nothing was written
		from = append(from, folder.Supply)
	}
	if len(others) == 0 {
		return run(ctx, from)
	}
	// A folder's index is made there, to find files that have other names.
	scratch, err := os.MkdirTemp("", "cfs-check-")
	if err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(scratch) }()
	set := lookaside.NewSet(lookaside.Options{StateDir: scratch, Open: Open})
	defer func() { _ = set.Close() }() // it never fails
	for _, source := range others {
		if err := set.Include(ctx, source); err != nil {
			return err
		}
	}
	return run(ctx, append(from, Supplier(set)))
}

// A Home is a cache's server, which is dialled only once a block is needed.
type Home struct {
	Address, Volume, KeyFile string
	Logger                   *slog.Logger

	dialled sync.Once
	client  *remote.Client
}

// Supply is a check.Supplier.
func (h *Home) Supply(ctx context.Context, need check.Need) []byte {
	h.dialled.Do(func() {
		if h.Address == "" {
			return
		}
		key, err := logins.Key(h.Address, h.KeyFile)
		if err == nil {
			h.client, err = remote.Connect(ctx, rpc.Dialer{Address: h.Address, Key: key}, h.Volume, remote.Patience)
		}
		if err != nil {
			h.Logger.Warn("the repair goes on without the server", "error", err)
		}
	})
	if h.client == nil {
		return nil
	}
	var block []byte
	// What has not come does not match.
	_ = h.client.Fetch(ctx, []content.Ref{need.Block.Ref}, func(p blockstream.Parcel) error {
		block = p.Data
		return nil
	})
	return block
}

// Close ends the connection, if there is one.
func (h *Home) Close() {
	if h.client != nil {
		h.client.Close()
	}
}
