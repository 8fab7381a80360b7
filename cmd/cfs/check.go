package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/server"
)

// A checker is the command's flags, and what it has found.
type checker struct {
	*serverTarget
	repair        bool
	from          []string
	wait          time.Duration
	cache, volume string
	store         storeFlags

	progress *cli.Progress
	logger   *slog.Logger
	result   checkReport
}

func checkCommand() *cobra.Command {
	c := &checker{serverTarget: &serverTarget{target: new(target)}, wait: hostPatience}
	cmd := &cobra.Command{
		Use:   "check [PATH] [--repair]",
		Short: "Verify every record and chunk of a server, a cache, a VA or a backup",
		Long: `Verify every record and chunk, and name the files that are damaged.

  cfs check [MOUNTPOINT]         a mount's cache, and its VA if that is connected
  cfs check --cache DIR          a cache that is not mounted
  cfs check --server HOST:PORT   a running server
  cfs check --data DIR           a server that is stopped; or give --meta and --blobs
  cfs check DEVICE --key FILE    a VA that is not connected
  cfs check FOLDER               the backups in a folder

With no argument it takes your mount, or with none the server of the last login. It
exits 1 if any damage is left. --repair refills a cache from its sources, peers and
server, and a server from --from and its connected clients.`,
		Example: "  cfs check ~/work --repair\n  cfs check --server office:7420 --repair --from /media/disk/caravan",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			c.out, c.progress, c.result.Findings = cmd.OutOrStdout(), cli.NewProgress(cmd.ErrOrStderr()), []check.Finding{}
			c.logger = warnings(cmd)
			err := c.run(cmd.Context(), args)
			if c.progress.Done(); err != nil {
				return err
			}
			return c.conclude()
		},
	}
	c.addFlags(cmd)
	flags := cmd.Flags()
	flags.StringVar(&c.mountPoint, "mount", "", "check the cache of `MOUNTPOINT`")
	flags.StringVar(&c.cache, "cache", "", "check the unmounted cache in `DIR`")
	c.store.add(cmd)
	flags.StringVar(&c.volume, "volume", server.DefaultVolume, "for a VA with a server, the `NAME` of its volume")
	flags.BoolVar(&c.repair, "repair", false, "replace what is damaged with sound copies")
	flags.StringArrayVar(&c.from, "from", nil, "also repair from `SOURCE`: a folder of backups, or whatever cfs lka takes; may be repeated")
	flags.Var((*durationFlag)(&c.wait), "wait", "stop waiting for a server's clients once none has been sending for `DURATION`")
	return cmd
}

func (c *checker) run(ctx context.Context, args []string) error {
	path := cmp.Or(args...)
	named := 0
	for _, one := range []string{path, c.mountPoint, c.cache, c.address, cmp.Or(c.store.data, c.store.meta, c.store.blobs, c.store.endpoint)} {
		named += min(1, len(one))
	}
	switch {
	case named > 1:
		return cli.Usagef("name one thing to check: a PATH, --mount, --cache, --server or --data")
	case len(args) > 0 && path == "":
		return cli.Usagef("the path is empty")
	case len(c.from) > 0 && !c.repair:
		return cli.Usagef("--from is for --repair")
	case path != "":
		return c.checkPath(ctx, path)
	case c.cache != "":
		return c.withSources(ctx, c.checkCache)
	case c.store.given():
		return c.withSources(ctx, c.checkData)
	case c.address != "" || named == 0 && (c.keyFile != "" || lastLogin() != "" && mountHolding(".") == "" && len(myMountPoints()) == 0):
		return c.withSources(ctx, c.checkServer)
	}
	return c.checkMount(ctx)
}

func (c *checker) checkPath(ctx context.Context, path string) error {
	if mountHolding(path) != "" {
		return c.checkMount(ctx, path)
	}
	has := func(name string) bool {
		_, err := os.Stat(filepath.Join(path, name))
		return err == nil
	}
	if !has(".") {
		path = strings.TrimPrefix(path, vaPrefix)
	}
	switch _, err := os.Stat(path); {
	case err != nil:
		return err
	case len(c.from) > 0:
		return cli.Usagef("--from is for --server, --data and --cache")
	case backup.Is(path):
		return c.checkBackups(ctx, path)
	case holdsVA(path):
		return c.checkVA(ctx, path)
	case has("log"):
		return cli.Usagef("if %s is a cache, name it with --cache; if a stopped server's folder, with --data", path)
	}
	return fmt.Errorf("%s is no mount, and holds no VA and no backups; see 'cfs check --help'", path)
}

func (c *checker) checkServer(ctx context.Context, from check.Suppliers) error {
	return c.connected(ctx, func() error {
		c.begin("server", c.address)
		return check.Server(ctx, c.upkeep(), c.repair, from, c.wait, c.take)
	})
}

func (c *checker) checkData(ctx context.Context, from check.Suppliers) error {
	dir, options, err := c.store.options(c.logger)
	if err != nil {
		return err
	}
	c.begin("server", cmp.Or(options.Blobs, dir))
	return server.Check(ctx, dir, options, c.repair, from, c.take)
}

func (c *checker) checkBackups(ctx context.Context, dir string) error {
	c.begin("backup folder", dir)
	folder, err := backup.Open(dir, c.repair)
	if err != nil {
		return err
	}
	tally := check.NewTally(c.take)
	return errors.Join(folder.Check(ctx, c.repair, tally), tally.Finish(), folder.Close())
}
