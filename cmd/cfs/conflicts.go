//go:build linux

package main

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

func conflictsCommand() *cobra.Command {
	t := onMount(&cobra.Command{
		Use: "conflicts [PATH]", Short: "List the volume's conflicts", Example: "  cfs conflicts",
	})
	return reports(t, ask(t, control.Conflicts), func(conflicts []api.Conflict) {
		if len(conflicts) == 0 {
			t.printf("No conflicts.\n")
			return
		}
		sets := 0
		for _, conflict := range conflicts {
			t.describeConflict(conflict)
			if conflict.Set != "" {
				sets++
			}
		}
		t.printf("Settle each with: cfs repair PATH --keep %s\n", keepChoices)
		if sets < len(conflicts) {
			t.printf("For text, cfs diff PATH shows the edits, and cfs repair PATH --merge joins them.\n")
		}
		if sets > 0 {
			t.printf("A set is settled as a whole. cfs diff PATH shows how its sides differ, and how to join them.\n")
		}
	})
}

func (t *mountTarget) describeConflict(conflict api.Conflict) {
	later := fmt.Sprintf("%s, %s", conflict.Host, localTime(conflict.Time))
	what, current, other := "", t.path(conflict.Path), t.path(cmp.Or(conflict.Copy, conflict.Wanted))
	switch conflict.Kind {
	case api.BothChanged:
		what = "changed on two hosts; both versions are kept"
		if conflict.Vacant {
			what, current = "a version of it is kept under a conflict name", "nothing has the name now"
		}
	case api.ChangedAndDeleted:
		what, other = "changed on one host and deleted on another; it is kept", "the deletion"
	case api.BothMoved:
		what = "moved on two hosts; the file has both names"
	case api.NotMoved:
		what = "a move of this folder gave way to another host's move"
	case api.BothSet:
		what, current, other = "its "+conflict.Attribute+" was set on two hosts", "the later value", "the earlier value"
	}
	if conflict.Set != "" {
		what = setNames[conflict.Set] + " (a set of files): " + what
	}
	t.printf("%s\n  %s (the later arrival: %s)\n", t.path(conflict.Path), what, later)
	t.printf("  current: %s%s\n", current, describeSide(conflict, api.KeepCurrent, conflict.Current))
	t.printf("  other:   %s%s\n", other, describeSide(conflict, api.KeepOther, conflict.Other))
}

func describeSide(conflict api.Conflict, which api.Keep, side api.Side) string {
	var notes []string
	if conflict.MineIs == which {
		notes = append(notes, "mine")
	} else if conflict.MineIs != "" {
		notes = append(notes, "theirs")
	}
	if side.User != "" {
		notes = append(notes, "by "+side.User)
	}
	if side.Host != "" {
		notes = append(notes, "on "+side.Host)
	}
	if len(notes) == 0 {
		return ""
	}
	return " (" + strings.Join(notes, ", ") + ")"
}
