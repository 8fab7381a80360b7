//go:build linux

package main

import (
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
)

// aboutMount gives cmd the flags that every command about a mount has, and run as its body.
func aboutMount(cmd *cobra.Command, run func(*cobra.Command, *target, []string) error) *cobra.Command {
	t := new(target)
	cmd.Flags().StringVar(&t.mountPoint, "mount", "", "the `MOUNTPOINT` meant, if there are several")
	cmd.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		t.out = cmd.OutOrStdout()
		return run(cmd, t, args)
	}
	return cmd
}

// onMount is aboutMount for a command whose only argument is an optional path in the mount.
func onMount(cmd *cobra.Command, run func(*cobra.Command, *target, *client.Control) error) *cobra.Command {
	cmd.Args = cobra.MaximumNArgs(1)
	return aboutMount(cmd, func(cmd *cobra.Command, t *target, args []string) error {
		c, err := t.find(args...)
		if err != nil {
			return err
		}
		return run(cmd, t, c)
	})
}

// find takes --mount, else the first path, else the working directory, else the user's only mount.
func (t *target) find(paths ...string) (*client.Control, error) {
	if t.mountPoint != "" {
		paths = []string{t.mountPoint}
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

// locate returns a path's mount and its place in the volume. A relative path
// that leads into no mount counts from the top of the mount that find gives.
func (t *target) locate(path string) (*client.Control, string, error) {
	c, within, err := client.Find(path)
	if errors.Is(err, client.ErrNotMounted) && filepath.IsLocal(path) {
		c, err = t.find()
		return c, filepath.Clean(path), err
	}
	if err != nil || t.mountPoint == "" {
		return c, within, err
	}
	named, err := t.find()
	if err == nil && named.MountPoint() != c.MountPoint() {
		err = fmt.Errorf("%s is not in %s", path, named.MountPoint())
	}
	return c, within, err
}

// shown is a path in the volume as its user can type it.
func shown(c *client.Control, path string) string {
	return cli.Safe(filepath.Join(c.MountPoint(), path))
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
