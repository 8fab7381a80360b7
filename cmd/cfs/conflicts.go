//go:build linux

package main

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/venus"
)

func conflictsCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use: "conflicts [PATH]", Short: "List the volume's conflicts", Example: "  cfs conflicts",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		conflicts, err := c.Conflicts(cmd.Context())
		if err != nil {
			return err
		}
		return report(t, conflicts, func() {
			for _, conflict := range conflicts {
				describeConflict(t, c, conflict)
			}
			if len(conflicts) == 0 {
				t.printf("No conflicts.\n")
			} else {
				t.printf("Settle each with: cfs repair PATH --keep mine|theirs|both\n")
			}
		})
	})
}

func describeConflict(t *target, c *client.Control, conflict venus.Conflict) {
	later := fmt.Sprintf("%s, %s", cli.Safe(conflict.Host), localTime(conflict.Time))
	t.printf("%s\n", shown(c, conflict.Path))
	sides := []string{shown(c, conflict.Path), "the deletion"}
	if conflict.Kind == venus.BothChanged {
		sides[1] = shown(c, conflict.Copy)
		t.printf("  changed on two hosts; the later arrival (%s) is kept beside it\n", later)
	} else {
		t.printf("  changed on one host and deleted on another (the later arrival: %s); the file is kept\n", later)
	}
	if conflict.Mine != conflict.Path {
		slices.Reverse(sides)
	}
	t.printf("  mine:   %s\n  theirs: %s\n", sides[0], sides[1])
}

func repairCommand() *cobra.Command {
	var keep string
	cmd := aboutMount(&cobra.Command{
		Use:   "repair PATH --keep mine|theirs|both",
		Short: "Settle a conflict",
		Long: `Settle a conflict. PATH is the file or its conflict copy.

The side that you keep gets the original name, and the other is deleted; "both" leaves
the files as they are. cfs conflicts shows which side is "mine" on this host.`,
		Example: "  cfs repair notes.txt --keep mine",
		Args:    cobra.ExactArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		if !slices.Contains([]venus.Keep{venus.KeepMine, venus.KeepTheirs, venus.KeepBoth}, venus.Keep(keep)) {
			return cli.Usagef("add --keep mine, --keep theirs or --keep both")
		}
		c, path, err := t.locate(args[0])
		if err != nil {
			return err
		}
		conflict, err := c.Repair(cmd.Context(), path, venus.Keep(keep))
		if err != nil {
			return fmt.Errorf("%s: %w", args[0], err)
		}
		return report(t, conflict, func() { t.printf("%s: settled, keeping %s.\n", shown(c, conflict.Path), keep) })
	})
	cmd.Flags().StringVar(&keep, "keep", "", "the side to keep: `mine|theirs|both`")
	return cmd
}
