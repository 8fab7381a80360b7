//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A mountTarget is a command about a mount.
type mountTarget struct {
	*target
	// mountPoint is what --mount says, and mount what find or locate last found.
	mountPoint string
	mount      *client.Control
}

// aboutMount gives cmd the flags that every command about a mount has. Its body finds the mount.
func aboutMount(cmd *cobra.Command) *mountTarget {
	t := &mountTarget{target: newTarget(cmd)}
	cmd.Flags().StringVar(&t.mountPoint, "mount", "", "the `MOUNTPOINT` meant, if there are several")
	t.offerJSON()
	return t
}

// inMount also finds the mount, for a command whose arguments are not paths in it.
func inMount(cmd *cobra.Command) *mountTarget {
	t := aboutMount(cmd)
	t.around = func(body func() error) error { return t.findThen(body) }
	return t
}

// onMount also finds the mount, for a command whose only argument is an optional path in it.
func onMount(cmd *cobra.Command) *mountTarget {
	cmd.Args = cobra.MaximumNArgs(1)
	t := aboutMount(cmd)
	t.around = func(body func() error) error { return t.findThen(body, t.args...) }
	return t
}

func (t *mountTarget) findThen(body func() error, paths ...string) error {
	if err := t.find(paths...); err != nil {
		return err
	}
	return body()
}

// ask returns the work of a command that is one query.
func ask[T any](t *mountTarget, query socket.Query[T]) func() (T, error) {
	return func() (T, error) { return query(t.ctx, t.mount) }
}

func (t *mountTarget) find(paths ...string) (err error) {
	t.mount, err = chooseMount(t.mountPoint, paths...)
	return err
}

// chooseMount takes --mount, else the first path, else the working directory, else the user's only mount.
func chooseMount(named string, paths ...string) (*client.Control, error) {
	if named != "" {
		paths = []string{named}
	}
	if len(paths) > 0 {
		c, _, err := client.Find(paths[0])
		return c, err
	}
	if c, _, err := client.Find("."); err == nil {
		return c, nil
	}
	switch mine, err := client.Mine(); {
	case err != nil:
		return nil, err
	case len(mine) == 0:
		return nil, errors.New("nothing is mounted; run cfs mount first")
	case len(mine) > 1:
		return nil, fmt.Errorf("there are %d mounts; choose one, as in --mount %s", len(mine), mine[0].MountPoint())
	default:
		return mine[0], nil
	}
}

// locate finds a path's mount, and returns its place in the volume. A relative path
// that leads into no mount counts from the top of the mount that find gives.
func (t *mountTarget) locate(path string) (within string, err error) {
	t.mount, within, err = client.Find(path)
	if errors.Is(err, client.ErrNotMounted) && filepath.IsLocal(path) {
		return filepath.Clean(path), t.find()
	}
	if err != nil || t.mountPoint == "" {
		return within, err
	}
	named, err := chooseMount(t.mountPoint)
	if err == nil && named.MountPoint() != t.mount.MountPoint() {
		err = fmt.Errorf("%s is not in %s", path, named.MountPoint())
	}
	return within, err
}

// eachPath locates each argument and acts on it, up to the first failure.
func (t *mountTarget) eachPath(act func(typed, within string) error) error {
	for _, typed := range t.args {
		within, err := t.locate(typed)
		if err != nil {
			return err
		}
		if err := act(typed, within); err != nil {
			return err
		}
	}
	return nil
}

// path is the absolute path of a place in the volume.
func (t *mountTarget) path(within string) string { return filepath.Join(t.mount.MountPoint(), within) }

// watch keeps a line about the mount's status on a terminal, until the command reports or ends.
func (t *mountTarget) watch(describe func(api.Status) string) {
	ctx, cancel := context.WithCancel(t.ctx)
	t.stopWatching = cancel
	t.watching.Go(func() {
		for pause := time.Second; isTerminal(os.Stderr) && wake.Sleep(ctx, pause); {
			start := time.Now()
			if status, err := control.Status(ctx, t.mount); err == nil {
				t.progress.Update(describe(status))
			}
			// Measuring a large hoard must not slow down fetching it.
			pause = max(time.Second, 5*time.Since(start))
		}
	})
}

// mountHolding returns the mount point above a path, or nothing.
func mountHolding(path string) string {
	if c, _, err := client.Find(path); err == nil {
		return c.MountPoint()
	}
	return ""
}

func myMountPoints() (points []string) {
	mine, _ := client.Mine()
	for _, c := range mine {
		points = append(points, c.MountPoint())
	}
	return points
}
