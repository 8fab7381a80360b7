//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/venus"
)

func hoardCommand() *cobra.Command {
	var profile string
	cmd := aboutMount(&cobra.Command{
		Use:   "hoard [-f FILE]",
		Short: "Keep chosen files cached and current, for working offline",
		Example: `  cfs hoard add ~/work/thesis --priority 600 && cfs hoard walk
  cfs hoard -f laptop.hoard`,
		Args: cobra.NoArgs,
	}, func(cmd *cobra.Command, t *target, _ []string) error {
		if profile == "" {
			return cli.Usagef("choose add, delete, list, walk or verify, or give a profile with -f FILE")
		}
		return runProfile(cmd, t, profile)
	})
	cmd.Flags().StringVarP(&profile, "file", "f", "", "run the Coda hoard profile in `FILE`, or - for standard input")
	cmd.AddCommand(hoardAddCommand(), hoardDeleteCommand(),
		onMount(&cobra.Command{Use: "list", Short: "List what is hoarded", Example: "  cfs hoard list"}, listHoard),
		onMount(&cobra.Command{Use: "walk", Short: "Return once all that is hoarded is in the cache", Example: "  cfs hoard walk"}, walkHoard),
		onMount(&cobra.Command{Use: "verify", Short: "Fail if any of the hoard is missing from the cache", Example: "  cfs hoard verify"}, verifyHoard))
	return cmd
}

func hoardAddCommand() *cobra.Command {
	rule := venus.HoardRule{Scope: venus.Descendants}
	var traced tracedHoard
	cmd := aboutMount(&cobra.Command{
		Use:   "add {PATH... | --from-trace FILE [FOLDER]} [--priority N] [--names-only]",
		Short: "Hoard a file, a folder with all that is or will be in it, or what a trace uses",
		Example: `  cfs hoard add ~/work/photos --names-only
  cfs hoard add --from-trace build.trace`,
		Args: traced.checkArguments,
	}, func(cmd *cobra.Command, t *target, args []string) error {
		if rule.Priority < venus.MinPriority || rule.Priority > venus.MaxPriority {
			return cli.Usagef("--priority goes from %d to %d", venus.MinPriority, venus.MaxPriority)
		}
		if traced.file != "" {
			return traced.add(cmd, t, args, rule)
		}
		for _, arg := range args {
			c, path, err := t.locate(arg)
			if err != nil {
				return err
			}
			// Offline it may be out of reach, which is no reason to refuse.
			if _, err := os.Lstat(filepath.Join(c.MountPoint(), path)); errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("%s: no such file or folder", filepath.Join(c.MountPoint(), path))
			}
			rule.Path = path
			if _, err := control.Hoard(cmd.Context(), c, control.HoardChange{Add: []venus.HoardRule{rule}}); err != nil {
				return err
			}
		}
		return nil
	})
	cmd.Flags().IntVar(&rule.Priority, "priority", venus.DefaultPriority, "evict it after what has a lower `N`, from 1 to 1000")
	cmd.Flags().BoolVar(&rule.NamesOnly, "names-only", false, "keep only names and hashes, so that files open offline from a device")
	traced.addFlags(cmd)
	return cmd
}

func hoardDeleteCommand() *cobra.Command {
	var traced tracedHoard
	cmd := aboutMount(&cobra.Command{
		Use: "delete {PATH... | --from-trace FILE [FOLDER]}", Short: "Stop hoarding a path; no file is deleted",
		Example: "  cfs hoard delete ~/work/photos", Args: traced.checkArguments,
	}, func(cmd *cobra.Command, t *target, args []string) error {
		if traced.file != "" {
			return traced.delete(cmd, t, args)
		}
		for _, arg := range args {
			c, path, err := t.locate(arg)
			if err != nil {
				return err
			}
			rules, err := control.Hoard(cmd.Context(), c, control.HoardChange{})
			if err == nil && !slices.ContainsFunc(rules, func(r venus.HoardRule) bool { return r.Path == path }) {
				return fmt.Errorf("%s is not hoarded by itself; see cfs hoard list", arg)
			}
			if _, err := control.Hoard(cmd.Context(), c, control.HoardChange{Remove: []string{path}}); err != nil {
				return err
			}
		}
		return nil
	})
	traced.addFlags(cmd)
	return cmd
}

func listHoard(cmd *cobra.Command, t *target, c *client.Control) error {
	rules, err := control.Hoard(cmd.Context(), c, control.HoardChange{})
	if err != nil {
		return err
	}
	return report(t, rules, func() {
		for _, rule := range rules {
			scope := string(rule.Scope)
			if rule.NamesOnly {
				scope += ", names only"
			}
			t.printf("%4d  %s (%s)\n", rule.Priority, shown(c, rule.Path), scope)
		}
		if len(rules) == 0 {
			t.printf("Nothing is hoarded; add a path with cfs hoard add PATH.\n")
		}
	})
}

func walkHoard(cmd *cobra.Command, t *target, c *client.Control) error {
	stop := showProgress(cmd, c, func(s venus.Status) string {
		return fmt.Sprintf("Hoarding: %s in the cache; %s", size(s.CacheUsed), describeLink(s))
	})
	result, err := control.WalkHoard(cmd.Context(), c, true)
	stop()
	return reportHoard(t, c, result, err)
}

func verifyHoard(cmd *cobra.Command, t *target, c *client.Control) error {
	result, err := control.WalkHoard(cmd.Context(), c, false)
	return reportHoard(t, c, result, err)
}

func reportHoard(t *target, c *client.Control, r venus.HoardReport, why error) error {
	if why != nil && r.Missing == 0 {
		return why
	}
	err := report(t, r, func() {
		for _, path := range r.Absent {
			t.printf("no such path  %s\n", shown(c, path))
		}
		for _, path := range r.Examples {
			t.printf("missing       %s\n", shown(c, path))
		}
		if r.Missing+len(r.Absent) == 0 {
			t.printf("The hoard is complete: %s, %s.\n", count(r.Files, "file"), size(r.Bytes))
		}
	})
	if r.Missing > 0 {
		return fmt.Errorf("the hoard lacks %s: %w", count(r.Missing, "item"), cmp.Or(why, errors.New("run cfs hoard walk")))
	} else if len(r.Absent) > 0 {
		return fmt.Errorf("%s for paths that do not exist, such as %s; cfs hoard delete removes a rule",
			count(len(r.Absent), "hoard rule"), shown(c, r.Absent[0]))
	}
	return err
}
