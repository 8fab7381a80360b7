//go:build linux

package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

const keepChoices = "mine|theirs|both|current|other"

func repairCommand() *cobra.Command {
	var r repairer
	cmd := aboutMount(&cobra.Command{
		Use:   "repair PATH... --keep " + keepChoices,
		Short: "Settle conflicts",
		Long: `Settle conflicts. PATH is a file or its conflict copy; with --all, a folder.

  mine, theirs  Your side, made on any of your hosts, or the other one. If both are
                yours, "mine" is this host's. If there is no telling, nothing is done.
  current       What PATH holds now, as after merging the two by hand.
  other         The side that gave way: the conflict copy, the deletion or the move.
  both          Leave the files as they are.

The side that you keep gets the original name. The other is deleted, and stays in the
history. A version that was saved after the conflict arose is never deleted.`,
		Example: "  cfs repair notes.txt --keep mine\n  cfs repair --all --keep current",
	}, func(cmd *cobra.Command, t *target, paths []string) error {
		if err := r.keep.Check(); err != nil {
			return cli.Usagef("add --keep with one of mine, theirs, both, current or other")
		} else if len(paths) == 0 && !r.all {
			return cli.Usagef("name a path, or add --all")
		}
		r.target = t
		return r.run(cmd.Context(), paths)
	})
	cmd.Flags().StringVar((*string)(&r.keep), "keep", "", "the side to keep: `"+keepChoices+"`")
	cmd.Flags().BoolVar(&r.all, "all", false, "settle every conflict in the folders given, or else in the volume")
	return cmd
}

type repairer struct {
	*target
	keep venus.Keep
	all  bool
	done venus.Repairs
	// named has the paths of the sides of the settled conflicts.
	named map[string]bool
}

func (r *repairer) run(ctx context.Context, paths []string) error {
	r.named = map[string]bool{}
	r.done = venus.Repairs{Settled: []venus.Conflict{}, Left: []venus.Refusal{}}
	if len(paths) == 0 {
		c, err := r.find()
		if err != nil {
			return err
		} else if err := r.repairAll(ctx, c, ""); err != nil {
			return err
		}
	}
	for _, path := range paths {
		if err := r.repairPath(ctx, path); err != nil {
			r.done.Left = append(r.done.Left, venus.Refusal{Path: path, Reason: err.Error()})
		}
	}
	if len(paths) == 1 && !r.all {
		return r.reportOne()
	}
	err := report(r.target, r.done, func() {
		for _, left := range r.done.Left {
			r.printf("NOT SETTLED %s: %s\n", cli.Safe(left.Path), cli.Safe(left.Reason))
		}
		r.printf("Settled %s.\n", count(len(r.done.Settled), "conflict"))
		if r.done.Dismissed > 0 {
			r.printf("Dismissed %s.\n", count(r.done.Dismissed, "rejected or lost change"))
		}
	})
	if err == nil && len(r.done.Left) > 0 {
		return fmt.Errorf("%s could not be settled; the first is %s: %s", count(len(r.done.Left), "path"), r.done.Left[0].Path, r.done.Left[0].Reason)
	}
	return err
}

func (r *repairer) reportOne() error {
	if len(r.done.Left) > 0 {
		return fmt.Errorf("%s: %s", r.done.Left[0].Path, r.done.Left[0].Reason)
	}
	return report(r.target, r.done.Settled[0], func() {})
}

func (r *repairer) repairPath(ctx context.Context, path string) error {
	c, within, err := r.locate(path)
	if err != nil {
		return err
	} else if r.all {
		if _, err := os.Lstat(filepath.Join(c.MountPoint(), within)); errors.Is(err, fs.ErrNotExist) {
			return errors.New("no such folder")
		}
		return r.repairAll(ctx, c, within)
	} else if r.named[filepath.Join(c.MountPoint(), within)] {
		// A pattern such as f* names both sides of one conflict.
		return nil
	}
	conflict, err := control.Repair(ctx, c, control.Choice{Path: within, Keep: r.keep})
	if err == nil {
		r.note(c, conflict)
	}
	return err
}

func (r *repairer) repairAll(ctx context.Context, c *client.Control, folder string) error {
	done, err := control.RepairAll(ctx, c, control.Choice{Path: folder, Keep: r.keep})
	for _, conflict := range done.Settled {
		r.note(c, conflict)
	}
	r.done.Left, r.done.Dismissed = append(r.done.Left, done.Left...), r.done.Dismissed+done.Dismissed
	return err
}

func (r *repairer) note(c *client.Control, conflict venus.Conflict) {
	r.done.Settled = append(r.done.Settled, conflict)
	for _, side := range append([]string{conflict.Path, conflict.Copy}, conflict.Dropped...) {
		r.named[filepath.Join(c.MountPoint(), side)] = side != ""
	}
	if r.asJSON {
		return
	} else if conflict.Kind == "" {
		r.printf("%s: the rejected change is dismissed.\n", shown(c, conflict.Path))
		return
	}
	r.printf("%s: settled, keeping %s.\n", shown(c, conflict.Path), r.keep)
	for _, path := range conflict.Dropped {
		r.printf("  What was dropped is in: cfs log %s\n", quoted(c.MountPoint()+"/"+path))
	}
}
