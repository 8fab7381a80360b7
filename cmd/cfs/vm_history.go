//go:build linux

package main

import (
	"cmp"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/vm"
)

func vmListCommand() *cobra.Command {
	t := aboutMount(&cobra.Command{
		Use:     "list [FOLDER]",
		Short:   "Show the VMs in a mount, or under one of its folders",
		Example: "  cfs vm list ~/work/vms",
		Args:    cobra.MaximumNArgs(1),
	})
	return reports(t, func() ([]vm.Summary, error) {
		top, err := t.listedFolder()
		if err != nil {
			return nil, err
		}
		found, unlisted, err := vm.List(t.ctx, top, func(dir string) { t.progress.Update("Looking in " + dir) })
		if err == nil && unlisted > 0 {
			t.warnf("Could not look into %s.\n", count(unlisted, "folder"))
		}
		return found, err
	}, t.describeVMs)
}

func (t *mountTarget) listedFolder() (string, error) {
	if len(t.args) == 0 {
		if err := t.find(); err != nil {
			return "", err
		}
		return t.mount.MountPoint(), nil
	}
	dir, err := t.vmDir(t.args[0])
	if real, linkErr := filepath.EvalSymlinks(dir); err == nil && linkErr == nil {
		dir = real
	}
	return dir, err
}

func (t *target) describeVMs(found []vm.Summary) {
	const none = "No VMs; make one with cfs vm create."
	t.tableOr(none, "VM\tVERSION\tSTATE\tHOST\tSINCE", each(found, func(s vm.Summary) row {
		held := cmp.Or(s.Checkout, new(vm.Checkout))
		return row{s.Dir, s.Version, s.State, held.Host, localTime(held.Since)}
	}))
	for _, s := range found {
		t.printProblem(s.Problem)
	}
}

func (t *target) printProblem(problem string) {
	if problem != "" {
		t.printf("%s\n", problem)
	}
}

func vmHistoryCommand() *cobra.Command {
	t := onVM(&cobra.Command{
		Use:     "history DIR",
		Short:   "Show a VM's versions",
		Example: "  cfs vm history ~/work/vms/dev",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() ([]vm.Version, error) { return t.vm.History() }, func(history []vm.Version) {
		t.table("VERSION\tFROM\tTIME\tHOST\tEVENT\tHAS\t", each(history, func(n vm.Version) row {
			has, note := "disk", ""
			if n.Memory > 0 {
				has = "disk, memory"
			}
			if n.Current {
				note = "current"
			} else if n.Aside {
				note = "set aside"
			}
			return row{n.Version, n.Parent, localTime(n.Time), n.Host, n.Event, has, note}
		}))
		for _, n := range history {
			t.printProblem(n.Problem)
		}
	})
}

func vmRollbackCommand() *cobra.Command {
	t := onVM(&cobra.Command{
		Use:     "rollback DIR N",
		Short:   "Make a copy of version N the current one",
		Long:    "Make a copy of version N the current one. It moves no data, and the later versions stay.",
		Example: "  cfs vm rollback ~/work/vms/dev 3",
		Args:    cobra.ExactArgs(2),
	})
	return reports(t, func() (vm.Saved, error) {
		version, err := t.vm.Rollback(t.ctx, t.args[1])
		return vm.Saved{Version: version, Event: vm.RolledBack}, err
	}, func(s vm.Saved) { t.printf("%s is now at version %s, a copy of %s.\n", t.vm.Dir, s.Version, t.args[1]) })
}
