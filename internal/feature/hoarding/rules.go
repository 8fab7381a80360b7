// Package hoarding changes a mount's hoard rules: by path, from a Coda hoard profile, or from a trace.
package hoarding

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

// absent reports whether a path in the volume surely does not exist. Offline it may only be out of reach.
func absent(mount *client.Control, path string) bool {
	_, err := os.Lstat(filepath.Join(mount.MountPoint(), path))
	return errors.Is(err, fs.ErrNotExist)
}

func change(ctx context.Context, mount *client.Control, remove []string, add ...api.HoardRule) error {
	_, err := control.Hoard(ctx, mount, control.HoardChange{Remove: remove, Add: add})
	return err
}

// AddRule adds a rule, or replaces the one that its path has.
func AddRule(ctx context.Context, mount *client.Control, rule api.HoardRule) error {
	if absent(mount, rule.Path) {
		return fmt.Errorf("%s: no such file or folder", filepath.Join(mount.MountPoint(), rule.Path))
	}
	return change(ctx, mount, nil, rule)
}

// DeleteRule removes the rule of a path. An error names the path as it was typed.
func DeleteRule(ctx context.Context, mount *client.Control, path, typed string) error {
	rules, err := control.Hoard(ctx, mount, control.HoardChange{})
	if err == nil && !slices.ContainsFunc(rules, func(r api.HoardRule) bool { return r.Path == path }) {
		return fmt.Errorf("%s is not hoarded by itself; see cfs hoard list", typed)
	}
	return change(ctx, mount, []string{path})
}
