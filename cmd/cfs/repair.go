//go:build linux

package main

import (
	"errors"
	"io/fs"
	"os"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

const keepChoices = "mine|theirs|both|current|other"

func repairCommand() *cobra.Command {
	r := &repairer{done: api.Repairs{Settled: []api.Conflict{}, Left: []api.Refusal{}}, named: map[string]bool{}}
	r.mountTarget = aboutMount(&cobra.Command{
		Use:   "repair PATH... {--keep " + keepChoices + " | --merge | --tool COMMAND}",
		Short: "Settle conflicts",
		Long: `Settle conflicts. PATH is a file or its conflict copy; with --all, a folder.

  mine, theirs  Your side, made on any of your hosts, or the other one. If both are
                yours, "mine" is this host's. If there is no telling, nothing is done.
  current       What PATH holds now, as after merging the two by hand.
  other         The side that gave way: the conflict copy, the deletion or the move.
  both          Leave the files as they are.

The side that you keep gets the original name. The other is deleted, and stays in the
history. A version that was saved after the conflict arose is never deleted.

A set of files, such as a git folder or a database, is settled as a whole. A git folder
that is kept gains the other side's commits, with its refs under refs/conflicts/.

--merge joins the edits of two versions of a text, and changes nothing if they clash.
--tool runs a shell command on copies: $BASE, $CURRENT, $OTHER, and $MERGED, which starts
as the current side. A command that names none is given "$MERGED" "$BASE" "$OTHER".
If it saves $MERGED and exits 0, that file takes the place of both sides.`,
		Example: "  cfs repair notes.txt --keep mine\n  cfs repair notes.txt --merge\n  cfs repair --all --keep current",
	})
	r.Flags().StringVar((*string)(&r.keep), "keep", "", "the side to keep: `"+keepChoices+"`")
	r.Flags().BoolVar(&r.merge, "merge", false, "join the two sides' edits, unless they clash")
	r.Flags().StringVar(&r.tool, "tool", "", "merge the two sides with the shell `COMMAND`")
	r.Flags().BoolVar(&r.all, "all", false, "settle every conflict in the folders given, or else in the volume")
	reportOne, reportAll := reporter[api.Conflict](r, nil), reporter(r, r.describe)
	return r.does(func() error {
		r.merge = r.merge || r.tool != ""
		if r.merge && r.keep != "" {
			return cli.Usagef("--keep goes with neither --merge nor --tool")
		} else if !r.merge && r.keep.Check() != nil {
			return cli.Usagef("add --keep with one of mine, theirs, both, current or other; or --merge, or --tool")
		} else if len(r.args) == 0 && !r.all {
			return cli.Usagef("name a path, or add --all")
		} else if len(r.args) != 1 || r.all {
			err := r.repairEach(r.args)
			return reportAll(r.done, err)
		}
		if err := r.repairPath(r.args[0]); err != nil {
			return about(r.args[0], err)
		}
		return reportOne(r.done.Settled[0], nil)
	})
}

type repairer struct {
	*mountTarget
	keep api.Keep
	// merge is for --tool too.
	merge bool
	tool  string
	all   bool
	done  api.Repairs
	// named has the paths of the sides of the settled conflicts.
	named map[string]bool
}

func (r *repairer) repairEach(paths []string) error {
	if len(paths) == 0 {
		if err := r.find(); err != nil {
			return err
		} else if err := r.repairAll(""); err != nil {
			return err
		}
	}
	for _, path := range paths {
		if err := r.repairPath(path); err != nil {
			r.done.Left = append(r.done.Left, api.Refusal{Path: path, Reason: err.Error()})
		}
	}
	if left := r.done.Left; len(left) > 0 {
		return shortfallf("%s could not be settled; the first is %s: %s",
			count(len(left), "path"), left[0].Path, left[0].Reason)
	}
	return nil
}

func (r *repairer) describe(done api.Repairs) {
	for _, left := range done.Left {
		r.printf("NOT SETTLED %s: %s\n", left.Path, left.Reason)
	}
	r.printf("Settled %s.\n", count(len(done.Settled), "conflict"))
	r.mention("Dismissed %s.", done.Dismissed, "rejected or lost change")
}

func (r *repairer) repairPath(path string) error {
	within, err := r.locate(path)
	if err != nil {
		return err
	} else if r.all {
		if _, err := os.Lstat(r.path(within)); errors.Is(err, fs.ErrNotExist) {
			return errors.New("no such folder")
		}
		return r.repairAll(within)
	} else if r.named[r.path(within)] {
		// A pattern such as f* names both sides of one conflict.
		return nil
	}
	var conflict api.Conflict
	if r.merge {
		conflict, err = r.mergeSides(within)
	} else {
		conflict, err = control.Repair(r.ctx, r.mount, control.Choice{Path: within, Keep: r.keep})
	}
	if err == nil {
		r.note(conflict)
	}
	return err
}

func (r *repairer) repairAll(folder string) error {
	if r.merge {
		return r.mergeAll(folder)
	}
	done, err := control.RepairAll(r.ctx, r.mount, control.Choice{Path: folder, Keep: r.keep})
	for _, conflict := range done.Settled {
		r.note(conflict)
	}
	r.done.Left, r.done.Dismissed = append(r.done.Left, done.Left...), r.done.Dismissed+done.Dismissed
	return err
}

func (r *repairer) note(conflict api.Conflict) {
	r.done.Settled = append(r.done.Settled, conflict)
	for _, side := range append([]string{conflict.Path, conflict.Copy}, conflict.Dropped...) {
		r.named[r.path(side)] = side != ""
	}
	if conflict.Kind == "" {
		r.printf("%s: the rejected change is dismissed.\n", r.path(conflict.Path))
		return
	}
	if r.merge {
		r.printf("%s: merged. Both sides stay in the history.\n", r.path(conflict.Path))
		return
	}
	r.printf("%s: settled, keeping %s.\n", r.path(conflict.Path), r.keep)
	for _, path := range conflict.Dropped {
		r.printf("  What was dropped is in: cfs log %s\n", quoted(r.mount.MountPoint()+"/"+path))
	}
	for _, refs := range conflict.Refs {
		r.printf("  Its commits are kept, by %s. List them with: git --git-dir %s for-each-ref %s\n",
			count(refs.Count, "ref"), quoted(r.mount.MountPoint()+"/"+refs.Path), quoted(refs.Prefix))
	}
	for _, path := range conflict.Spared {
		r.printf("  Mercurial commits cannot be carried over, so the other side stays as %s\n", r.path(path))
	}
}
