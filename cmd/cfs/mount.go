package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus"
)

func mountCommand() *cobra.Command {
	var (
		o          client.Options
		keyFile    string
		foreground bool
	)
	o.CacheSize, o.WholeFileSize = venus.DefaultCacheSize, venus.DefaultWholeFileSize
	cmd := &cobra.Command{
		Use:   "mount HOST:PORT[/VOLUME] MOUNTPOINT",
		Short: "Mount a volume",
		Long: `Mount a volume, and return once it answers.

A volume that the cache knows mounts with no server in reach. The cache holds
your changes until the server has them: do not delete it while any are pending.`,
		Example: "  cfs mount office:7420 ~/work --key admin.key --cache-size 20G",
		Args:    cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := completeMount(&o, args[0], args[1], keyFile); err != nil {
				return tellParent(err)
			}
			if !foreground && !isDaemon() {
				return startDaemon(cmd.Context())
			}
			o.Logger = slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), nil))
			return tellParent(client.Serve(cmd.Context(), o, func() {
				if isDaemon() {
					detach(filepath.Join(o.CacheDir, "daemon.log"))
				}
			}))
		},
	}
	flags := cmd.Flags()
	flags.StringVar(&keyFile, "key", "", "the key `FILE`, unless cfs login has remembered one")
	flags.StringVar(&o.CacheDir, "cache", "", "keep the cache in `DIR` (default: under ~/.cache/caravanfs)")
	flags.Var((*sizeFlag)(&o.CacheSize), "cache-size", "let the cache grow to `SIZE`")
	flags.Var((*sizeFlag)(&o.WholeFileSize), "whole-file-size", "fetch all of a file up to `SIZE` once any of it is read")
	flags.StringVar(&o.Host, "host", "", "the `NAME` in this host's conflict copies (default: the machine's)")
	flags.BoolVar(&o.Metered, "metered", false, "save traffic rather than time")
	flags.BoolVar(&foreground, "foreground", false, "stay in the foreground until unmounted")
	flags.BoolVar(&o.AllowOther, "allow-other", false, "let other users in, subject to the files' permissions")
	flags.BoolVar(&o.Privileged, "privileged", false, "honour set-id bits and device nodes (root only)")
	return longRunning(cmd)
}

func completeMount(o *client.Options, source, mountPoint, keyFile string) (err error) {
	address, volume, _ := strings.Cut(source, "/")
	if o.Address, err = rpc.ParseAddress(address); err != nil {
		return cli.Usagef("%w", err)
	}
	if o.Volume = cmp.Or(volume, server.DefaultVolume); o.CacheSize < venus.MinCacheSize {
		return cli.Usagef("--cache-size must be at least %d MiB", venus.MinCacheSize>>20)
	}
	if o.Key, err = keyFor(o.Address, keyFile); err != nil {
		return err
	}
	if o.CacheDir == "" {
		caches, err := os.UserCacheDir()
		if err != nil {
			return fmt.Errorf("%w; name the cache with --cache DIR", err)
		}
		// It is named for the server's identity, so that any address finds the pending work.
		o.CacheDir = filepath.Join(caches, "caravanfs", fmt.Sprintf("%s-%x", url.QueryEscape(o.Volume), []byte(o.Key.Server[:8])))
	}
	o.MountPoint = mountPoint
	o.CacheDir, err = filepath.Abs(o.CacheDir)
	return err
}

func unmountCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use:     "unmount MOUNTPOINT",
		Aliases: []string{"umount"},
		Short:   "Unmount, and say what is still pending",
		Example: "  cfs unmount ~/work",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		status, err := c.Unmount(cmd.Context())
		if errors.Is(err, client.ErrDead) {
			_, err = fmt.Fprintf(cmd.ErrOrStderr(), "Unmounted %s. Its daemon had died; whatever was pending goes when you mount it again.\n", shown(c, ""))
			return err
		} else if err != nil {
			return err
		}
		return report(t, status, func() {
			if status.Pending == 0 {
				t.printf("Unmounted %s. Nothing is pending.\n", shown(c, ""))
				return
			}
			t.printf("Unmounted %s. Still pending: %s (%s), kept in %s. Mount again to send them.\n",
				shown(c, ""), count(status.Pending, "change"), size(status.PendingBytes), cli.Safe(status.CacheDir))
		})
	})
}
