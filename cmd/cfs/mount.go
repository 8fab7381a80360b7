//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/trace/recorder"
	"github.com/caravanfs/caravanfs/internal/net/logins"
	"github.com/caravanfs/caravanfs/internal/sys/daemon"
	"github.com/caravanfs/caravanfs/internal/sys/homedir"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus"
)

func mountCommand() *cobra.Command {
	var (
		o          = client.Options{Layer: recorder.Layer}
		keyFile    string
		foreground bool
	)
	o.CacheSize, o.WholeFileSize = venus.DefaultCacheSize, venus.DefaultWholeFileSize
	t := newTarget(&cobra.Command{
		Use:   "mount HOST:PORT[/VOLUME[@SNAPSHOT]]|va:DEVICE MOUNTPOINT",
		Short: "Mount a volume",
		Long: `Mount a volume, and return once it answers.

A volume that the cache knows mounts with no server in reach. The cache holds
your changes until the server has them: do not delete it while cfs status shows
anything as pending or as kept here.

For servers that share a store, give their addresses with commas between them.

With va:DEVICE the volume has no server: see cfs va. The cache then holds this
host's full copy, which may fill the disk unless you give --cache-size.`,
		Example: "  cfs mount office:7420 ~/work --key admin.key --cache-size 20G\n  cfs mount va:/media/KEY ~/work --key work.key --host office",
		Args:    cobra.ExactArgs(2),
	})
	flags := t.Flags()
	flags.StringVar(&keyFile, "key", "", "the key `FILE`, unless cfs login has remembered one")
	flags.StringVar(&o.CacheDir, "cache", "",
		"keep the cache in `DIR` (default: under ~/.local/state/caravanfs/caches)")
	flags.Var((*sizeFlag)(&o.CacheSize), "cache-size", "let the cache grow to `SIZE`")
	flags.Var((*sizeFlag)(&o.WholeFileSize), "whole-file-size",
		"fetch all of a file up to `SIZE` once any of it is read")
	flags.StringVar(&o.Host, "host", "",
		"this host's `NAME`, for its conflict copies and its VA (default: the machine's)")
	flags.Var((*followFlag)(&o.Follow), "follow",
		"show other hosts' changes only every `DURATION`, or with \"manual\" only on cfs refresh")
	flags.BoolVar(&o.Metered, "metered", false, "save traffic rather than time")
	flags.StringVar(&o.Share, "share", "", "offer the cache at `HOST:PORT` to others who may read the volume")
	flags.StringVar(&o.Advertise, "advertise", "",
		"have the server give them `HOST:PORT` instead, or with \"none\" nothing")
	flags.BoolVar(&o.Discover, "discover", false, "find peers on the local network by mDNS, and with --share be found")
	flags.BoolVar(&foreground, "foreground", false, "stay in the foreground until unmounted")
	flags.BoolVar(&o.AllowOther, "allow-other", false, "let other users in, subject to the files' permissions")
	flags.BoolVar(&o.ReadOnly, "read-only", false, "refuse changes, whatever your right")
	flags.BoolVar(&o.NonEmpty, "nonempty", false, "mount on a folder that has files, and hide them")
	flags.BoolVar(&o.Privileged, "privileged", false, "honour set-id bits and device nodes (root only)")
	return cli.LongRunning(t.does(func() error {
		if !flags.Changed("cache-size") {
			o.CacheSize = 0
		}
		if err := completeMount(&o, t.args[0], t.args[1], keyFile, t.warn); err != nil {
			return daemon.TellParent(err)
		}
		if foreground || daemon.Is() {
			o.DeadAfter = durationIn("CARAVANFS_DEAD_AFTER")
			o.Logger = t.logger(slog.LevelInfo)
			ready := func() { daemon.Detach(filepath.Join(o.CacheDir, "daemon.log")) }
			return daemon.TellParent(client.Serve(t.ctx, o, ready))
		}
		err := daemon.Start(t.ctx)
		if err == nil {
			t.warnOfLack(o.MountPoint)
		}
		return err
	}))
}

func completeMount(o *client.Options, source, mountPoint, keyFile string, warn func(string)) (err error) {
	if o.CacheSize != 0 && o.CacheSize < venus.MinCacheSize {
		return cli.Usagef("--cache-size must be at least %d MiB", venus.MinCacheSize>>20)
	}
	if err := checkSharing(o); err != nil {
		return err
	}
	complete := completeServer
	// A server that is called va has a port after the colon.
	if device, ok := strings.CutPrefix(source, vaPrefix); ok && !portFirst.MatchString(device) {
		source, complete = device, completeVA
	}
	cacheName, err := complete(o, source, keyFile)
	if err != nil {
		return err
	}
	if o.CacheDir == "" {
		o.CacheDir, err = homedir.Cache(cacheName, warn)
		if err != nil {
			return fmt.Errorf("%w; name the cache with --cache DIR", err)
		}
	}
	o.MountPoint = mountPoint
	o.CacheDir, err = filepath.Abs(o.CacheDir)
	return err
}

var portFirst = regexp.MustCompile(`^[0-9]+(/|$)`)

func completeServer(o *client.Options, source, keyFile string) (cacheName string, err error) {
	address, volume, _ := strings.Cut(source, "/")
	if address == "" || address == "." || address == ".." {
		return "", cli.Usagef("%s is a path; the server comes first, as in cfs mount HOST:PORT MOUNTPOINT", source)
	} else if o.Address, err = rpc.ParseAddresses(address); err != nil {
		return "", cli.Usage(err)
	}
	name, snapshot, ofSnapshot := strings.Cut(volume, "@")
	o.Volume, o.Snapshot = cmp.Or(name, server.DefaultVolume), snapshot
	if ofSnapshot && snapshot == "" {
		return "", cli.Usagef("name the snapshot after the @")
	}
	if o.Key, err = logins.Key(o.Address, keyFile); err != nil {
		return "", err
	}
	return homedir.CacheOfVolume(o.Key.Server, o.Volume, snapshot), nil
}

func completeVA(o *client.Options, device, keyFile string) (cacheName string, err error) {
	if device == "" || keyFile == "" {
		return "", cli.Usagef("the form is cfs mount va:DEVICE MOUNTPOINT --key FILE --host NAME")
	}
	if o.VA, err = absolute(device); err != nil {
		return "", err
	}
	if o.VAKey, err = venus.LoadVAKey(keyFile); err != nil {
		return "", err
	}
	o.Host = cmp.Or(o.Host, venus.DefaultHost())
	return homedir.CacheOfVA(o.VAKey.Fingerprint(), o.Host), nil
}

// warnOfLack says so if a new mount has to do without its server, its VA or a right.
func (t *target) warnOfLack(mountPoint string) {
	c, _, err := client.Find(mountPoint)
	if err != nil {
		return
	}
	switch s, err := control.Status(t.ctx, c); {
	case err != nil:
	case s.VA != nil && !s.VA.WithServer && !s.VA.Connected:
		t.warnf("Mounted this host's own copy, without the VA: %s\n", s.VA.Problem)
	case s.Refused && !s.Connected:
		t.warnf("Mounted only the cache, so that cfs checkpointml can save your work: %s\n", s.Problem)
	case s.Right < access.MayWrite:
		t.warnf("Mounted read-only, since your right to the volume is %v.\n", s.Right)
	case !s.Connected:
		t.warnf("Mounted from the cache. Your changes wait here until the server answers (%s).\n", describeLink(s))
	}
}

func unmountCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use:     "unmount MOUNTPOINT",
		Aliases: []string{"umount"},
		Short:   "Unmount, and say what is still pending",
		Example: "  cfs unmount ~/work",
	})
	report := reporter(t, t.describeUnmount)
	return t.does(func() error {
		s, err := t.mount.Unmount(t.ctx)
		if errors.Is(err, client.ErrDead) {
			t.warnf("Unmounted %s. Its daemon had died; whatever was pending goes when you mount it again.\n",
				t.path(""))
			return nil
		} else if len(s.Lost) > 0 {
			err = shortfallf("%s. That affects %s, such as %s", s.CacheLost, count(len(s.Lost), "path"), s.Lost[0])
		}
		return report(s, err)
	})
}

func (t *mountTarget) describeUnmount(s api.Status) {
	switch {
	case len(s.Lost) > 0:
		t.printf("Unmounted %s.\n", t.path(""))
	case s.Pending == 0:
		t.printf("Unmounted %s. Nothing is pending.\n", t.path(""))
	default:
		t.printf("Unmounted %s. Still pending: %s (%s), kept in %s. Mount again to send them.\n",
			t.path(""), count(s.Pending, "change"), size(s.PendingBytes), s.CacheDir)
	}
	if s.Golden.Files > 0 {
		t.printf("Keep %s: the server lacks %s. cfs host retire gives them to it.\n", s.CacheDir, describeGolden(s))
	}
}
