package main

import (
	"context"
	"log/slog"
	"os"
	"sync"

	"github.com/caravanfs/caravanfs/internal/backup"
	"github.com/caravanfs/caravanfs/internal/check"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus"
)

// withSources opens what --from names for the length of a check. Backups are asked first.
func (c *checker) withSources(ctx context.Context, run func(context.Context, check.Suppliers) error) error {
	var (
		from   check.Suppliers
		others []string
	)
	for _, source := range c.from {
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
	sources := lookaside.NewSet(lookaside.Options{StateDir: scratch, Open: venus.OpenSource})
	defer func() { _ = sources.Close() }() // it never fails
	for _, source := range others {
		if !urlStart.MatchString(source) {
			source, err = absolute(source)
		}
		if err != nil {
			return err
		} else if err := sources.Include(ctx, source); err != nil {
			return err
		}
	}
	return run(ctx, append(from, venus.SupplierOf(sources)))
}

// A lazyHome is a cache's server, which is dialled only once a block is needed.
type lazyHome struct {
	address, volume, keyFile string
	logger                   *slog.Logger

	dialled sync.Once
	conn    *rpc.Conn
}

func (h *lazyHome) supply(ctx context.Context, need check.Need) []byte {
	h.dialled.Do(func() {
		if h.address == "" {
			return
		}
		key, err := keyFor(h.address, h.keyFile)
		if err == nil {
			h.conn, err = (&rpc.Dialer{Address: h.address, Key: key}).Dial(ctx, rpc.DeadAfter)
		}
		if err != nil {
			h.conn = nil
			h.logger.Warn("the repair goes on without the server", "error", err)
		}
	})
	if h.conn == nil {
		return nil
	}
	return check.FromHome(pb.NewVolumesClient(h.conn), h.volume)(ctx, need)
}

func (h *lazyHome) close() {
	if h.conn != nil {
		_ = h.conn.Close()
	}
}
