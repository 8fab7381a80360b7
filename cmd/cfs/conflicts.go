//go:build linux

package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

func conflictsCommand() *cobra.Command {
	return onMount(&cobra.Command{
		Use: "conflicts [PATH]", Short: "List the volume's conflicts", Example: "  cfs conflicts",
	}, func(cmd *cobra.Command, t *target, c *client.Control) error {
		conflicts, err := control.Conflicts(cmd.Context(), c)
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
				t.printf("Settle each with: cfs repair PATH --keep %s\n", keepChoices)
			}
		})
	})
}

func describeConflict(t *target, c *client.Control, conflict venus.Conflict) {
	later := fmt.Sprintf("%s, %s", cli.Safe(conflict.Host), localTime(conflict.Time))
	what, current, other := "", shown(c, conflict.Path), shown(c, cmp.Or(conflict.Copy, conflict.Wanted))
	switch conflict.Kind {
	case venus.BothChanged:
		what = "changed on two hosts; both versions are kept"
		if conflict.Vacant {
			what, current = "a version of it is kept under a conflict name", "nothing has the name now"
		}
	case venus.ChangedAndDeleted:
		what, other = "changed on one host and deleted on another; it is kept", "the deletion"
	case venus.BothMoved:
		what = "moved on two hosts; the file has both names"
	case venus.NotMoved:
		what = "a move of this folder gave way to another host's move"
	case venus.BothSet:
		what, current, other = "its "+cli.Safe(conflict.Attribute)+" was set on two hosts", "the later value", "the earlier value"
	}
	t.printf("%s\n  %s (the later arrival: %s)\n", shown(c, conflict.Path), what, later)
	t.printf("  current: %s%s\n", current, describeSide(conflict, venus.KeepCurrent, conflict.Current))
	t.printf("  other:   %s%s\n", other, describeSide(conflict, venus.KeepOther, conflict.Other))
}

func describeSide(conflict venus.Conflict, which venus.Keep, side venus.Side) string {
	var notes []string
	if conflict.MineIs == which {
		notes = append(notes, "mine")
	} else if conflict.MineIs != "" {
		notes = append(notes, "theirs")
	}
	if side.User != "" {
		notes = append(notes, "by "+cli.Safe(side.User))
	}
	if side.Host != "" {
		notes = append(notes, "on "+cli.Safe(side.Host))
	}
	if len(notes) == 0 {
		return ""
	}
	return " (" + strings.Join(notes, ", ") + ")"
}
