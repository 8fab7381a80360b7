//go:build linux

package main

import (
	"context"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus"
)

func (c *checker) checkMount(ctx context.Context, paths ...string) error {
	mount, err := chooseMount(c.mountPoint, paths...)
	if err != nil {
		return err
	} else if len(c.from) > 0 {
		return cli.Usagef("a mount repairs from its own sources; " +
			"include yours with cfs lka +SOURCE, or for a server add --server HOST:PORT")
	}
	c.begin("mount", mount.MountPoint())
	return control.Check(ctx, mount, c.repair, c.take)
}

func (c *checker) checkCache(ctx context.Context, from check.Suppliers) error {
	c.begin("cache", c.cache)
	if !c.repair {
		return venus.CheckCache(ctx, c.cache, nil, c.take)
	}
	home := &sources.Home{KeyFile: c.keyFile, Logger: c.warnings()}
	defer home.Close()
	return venus.CheckCache(ctx, c.cache, func(address, volume string) check.Suppliers {
		home.Address, home.Volume = address, volume
		return append(from, home.Supply)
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
