//go:build linux

package main

import (
	"fmt"
	"path/filepath"
	"strings"
	"text/tabwriter"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
)

// printRows aligns cells, which may hold anyone's text, and then prints the problems.
func (t *target) printRows(rows [][]string, problems []string) {
	table := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	for _, cells := range rows {
		for i := range cells {
			cells[i] = cli.Safe(cells[i])
		}
		_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	_ = table.Flush()
	for _, problem := range problems {
		if problem != "" {
			t.printf("%s\n", cli.Safe(problem))
		}
	}
}

func vmListCommand() *cobra.Command {
	return aboutMount(&cobra.Command{
		Use:     "list [FOLDER]",
		Short:   "Show the VMs in a mount, or under one of its folders",
		Example: "  cfs vm list ~/work/vms",
		Args:    cobra.MaximumNArgs(1),
	}, func(cmd *cobra.Command, t *target, args []string) error {
		top, err := t.listedFolder(args)
		if err != nil {
			return err
		}
		progress := cli.NewProgress(cmd.ErrOrStderr())
		found, unlisted, err := vm.List(cmd.Context(), top, func(dir string) { progress.Update("Looking in " + dir) })
		if progress.Done(); err != nil {
			return err
		} else if unlisted > 0 {
			cmd.PrintErrf("Could not look into %s.\n", count(unlisted, "folder"))
		}
		return report(t, found, func() { describeVMs(t, found) })
	})
}

func (t *target) listedFolder(args []string) (string, error) {
	if len(args) == 0 {
		c, err := t.find()
		if err != nil {
			return "", err
		}
		return c.MountPoint(), nil
	}
	dir, err := t.vmDir(args[0])
	if real, linkErr := filepath.EvalSymlinks(dir); err == nil && linkErr == nil {
		dir = real
	}
	return dir, err
}

func describeVMs(t *target, found []vm.Summary) {
	if len(found) == 0 {
		t.printf("No VMs; make one with cfs vm create.\n")
		return
	}
	rows, problems := [][]string{{"VM", "VERSION", "STATE", "HOST", "SINCE"}}, []string(nil)
	for _, s := range found {
		var held vm.Checkout
		if s.Checkout != nil {
			held = *s.Checkout
		}
		rows, problems = append(rows, []string{s.Dir, s.Version, string(s.State), held.Host, localTime(held.Since)}), append(problems, s.Problem)
	}
	t.printRows(rows, problems)
}

func vmHistoryCommand() *cobra.Command {
	return onVM(&cobra.Command{
		Use:     "history DIR",
		Short:   "Show a VM's versions",
		Example: "  cfs vm history ~/work/vms/dev",
		Args:    cobra.ExactArgs(1),
	}, func(_ *cobra.Command, t *target, v *vm.VM, _ []string) error {
		history, err := v.History()
		if err != nil {
			return err
		}
		return report(t, history, func() {
			rows, problems := [][]string{{"VERSION", "FROM", "TIME", "HOST", "EVENT", "HAS", ""}}, []string(nil)
			for _, n := range history {
				has, note := "disk", ""
				if n.Memory > 0 {
					has = "disk, memory"
				}
				if n.Current {
					note = "current"
				} else if n.Aside {
					note = "set aside"
				}
				rows, problems = append(rows, []string{n.Version, n.Parent, localTime(n.Time), n.Host, string(n.Event), has, note}), append(problems, n.Problem)
			}
			t.printRows(rows, problems)
		})
	})
}

func vmRollbackCommand() *cobra.Command {
	return onVM(&cobra.Command{
		Use:     "rollback DIR N",
		Short:   "Make a copy of version N the current one",
		Long:    "Make a copy of version N the current one. It moves no data, and the later versions stay.",
		Example: "  cfs vm rollback ~/work/vms/dev 3",
		Args:    cobra.ExactArgs(2),
	}, func(cmd *cobra.Command, t *target, v *vm.VM, args []string) error {
		version, err := v.Rollback(cmd.Context(), args[0])
		if err != nil {
			return err
		}
		return report(t, vm.Saved{Version: version, Event: vm.RolledBack}, func() {
			t.printf("%s is now at version %s, a copy of %s.\n", cli.Safe(v.Dir), version, cli.Safe(args[0]))
		})
	})
}
