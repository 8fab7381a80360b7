//go:build linux

package main

import (
	"context"
	"log/slog"
	"os"
	"path/filepath"
	"sync"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus"
)

func (c *checker) checkMount(ctx context.Context, paths ...string) error {
	mount, err := c.find(paths...)
	if err != nil {
		return err
	} else if len(c.from) > 0 {
		return cli.Usagef("a mount repairs from its own sources; include yours with cfs lka +SOURCE, or for a server add --server HOST:PORT")
	}
	c.begin("mount", mount.MountPoint())
	return control.Check(ctx, mount, c.repair, c.take)
}

func (c *checker) checkCache(ctx context.Context, from check.Suppliers) error {
	c.begin("cache", c.cache)
	if !c.repair {
		return venus.CheckCache(ctx, c.cache, nil, c.take)
	}
	home := &lazyHome{keyFile: c.keyFile, logger: c.logger}
	defer home.close()
	return venus.CheckCache(ctx, c.cache, func(address, volume string) check.Suppliers {
		home.address, home.volume = address, volume
		return append(from, home.supply)
	}, c.take)
}

func holdsVA(device string) bool {
	_, err := os.Stat(filepath.Join(device, va.FolderName))
	return err == nil
}

func (c *checker) checkVA(ctx context.Context, device string) (err error) {
	if c.keyFile == "" {
		return cli.Usagef("a VA is encrypted; add --key FILE")
	} else if device, err = absolute(device); err != nil {
		return err
	}
	c.begin("VA", device)
	return venus.CheckVA(ctx, device, c.keyFile, c.volume, c.repair, c.take)
}

// A lazyHome is a cache's server, which is dialled only once a block is needed.
type lazyHome struct {
	address, volume, keyFile string
	logger                   *slog.Logger

	dialled sync.Once
	client  *remote.Client
}

func (h *lazyHome) supply(ctx context.Context, need check.Need) []byte {
	h.dialled.Do(func() {
		if h.address == "" {
			return
		}
		key, err := keyFor(h.address, h.keyFile)
		if err == nil {
			h.client, err = remote.Connect(ctx, rpc.Dialer{Address: h.address, Key: key}, h.volume, remote.Patience)
		}
		if err != nil {
			h.logger.Warn("the repair goes on without the server", "error", err)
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

func (h *lazyHome) close() {
	if h.client != nil {
		h.client.Close()
	}
}
