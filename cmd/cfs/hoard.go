//go:build linux

package main

import (
	"cmp"
	"errors"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/hoarding"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

func hoardCommand() *cobra.Command {
	var profile string
	t := aboutMount(&cobra.Command{
		Use:   "hoard [-f FILE]",
		Short: "Keep chosen files cached and current, for working offline",
		Example: `  cfs hoard add ~/work/thesis --priority 600 && cfs hoard walk
  cfs hoard -f laptop.hoard`,
		Args: cobra.NoArgs,
	})
	t.Flags().StringVarP(&profile, "file", "f", "", "run the Coda hoard profile in `FILE`, or - for standard input")
	asked := map[hoarding.Verb]func() error{
		hoarding.List: listHoard(t), hoarding.Walk: walkHoard(t, true), hoarding.Verify: walkHoard(t, false),
	}
	list := onMount(&cobra.Command{Use: "list", Short: "List what is hoarded", Example: "  cfs hoard list"})
	walk := onMount(&cobra.Command{
		Use: "walk", Short: "Return once all that is hoarded is in the cache", Example: "  cfs hoard walk",
	})
	verify := onMount(&cobra.Command{
		Use: "verify", Short: "Fail if any of the hoard is missing from the cache", Example: "  cfs hoard verify",
	})
	t.AddCommand(hoardAddCommand(), hoardDeleteCommand(),
		list.does(listHoard(list)), walk.does(walkHoard(walk, true)), verify.does(walkHoard(verify, false)))
	return t.does(func() error {
		if profile == "" {
			return cli.Usagef("choose add, delete, list, walk or verify, or give a profile with -f FILE")
		}
		return t.runProfile(profile, asked)
	})
}

// runProfile changes the rules only if every line is good, and then runs the reports that the profile asks for.
func (t *mountTarget) runProfile(name string, asked map[hoarding.Verb]func() error) error {
	profile, err := hoarding.ReadProfile(name, t.InOrStdin())
	if err != nil {
		return err
	}
	err = profile.Resolve(func(typed string) (*client.Control, string, error) {
		path, err := t.locate(typed)
		if err == nil {
			// The later lines must be in the same mount.
			t.mountPoint = t.mount.MountPoint()
		}
		return t.mount, path, err
	}, t.warn)
	if err == nil {
		err = t.find()
	}
	if err == nil {
		err = profile.Apply(t.ctx, t.mount)
	}
	for _, line := range profile.Lines {
		if report := asked[line.Verb]; err == nil && report != nil {
			err = report()
		}
	}
	return err
}

// tracedFlags make a trace stand for its paths.
type tracedFlags struct {
	file string
	root traceRoot
}

func (f *tracedFlags) add(cmd *cobra.Command) {
	cmd.Flags().StringVar(&f.file, "from-trace", "",
		"take the files that the trace in `FILE` opens, and the names in the folders that it searches")
	f.root.add(cmd)
}

func (f *tracedFlags) checkArguments(cmd *cobra.Command, args []string) error {
	if f.file != "" {
		return cobra.MaximumNArgs(1)(cmd, args)
	} else if f.root.dir != "" {
		return errors.New("--root needs --from-trace")
	}
	return cobra.MinimumNArgs(1)(cmd, args)
}

// read counts the trace's paths from the FOLDER argument, else from where strace ran, else from the top of the mount.
func (f *tracedFlags) read(t *mountTarget) (*hoarding.WorkingSet, error) {
	file, err := f.root.open(t.target, f.file)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	var top string
	if len(t.args) > 0 {
		top, err = t.locate(t.args[0])
	} else if file.Format == tracefile.Strace {
		top, err = t.locate(filepath.Clean(file.Root))
	}
	if len(t.args) == 0 && (top == "" || err != nil) {
		top, err = ".", t.find()
	}
	if err != nil {
		return nil, err
	}
	return hoarding.OfTrace(t.ctx, file, t.mount, top)
}

func hoardAddCommand() *cobra.Command {
	rule := api.HoardRule{Scope: api.Descendants}
	var traced tracedFlags
	var set *hoarding.WorkingSet
	t := aboutMount(&cobra.Command{
		Use:   "add {PATH... | --from-trace FILE [FOLDER]} [--priority N] [--names-only]",
		Short: "Hoard a file, a folder with all that is or will be in it, or what a trace uses",
		Example: `  cfs hoard add ~/work/photos --names-only
  cfs hoard add --from-trace build.trace`,
		Args: traced.checkArguments,
	})
	t.Flags().IntVar(&rule.Priority, "priority", api.DefaultPriority,
		"evict it after what has a lower `N`, from 1 to 1000")
	t.Flags().BoolVar(&rule.NamesOnly, "names-only", false,
		"keep only names and hashes, so that files open offline from a device")
	traced.add(t.Command)
	report := reporter(t, func(c hoarding.Counts) {
		t.printf("Hoarding %s, and the names in %s; cfs hoard walk waits for them.\n",
			count(c.Files, "file"), count(c.Folders, "folder"))
		if c.Absent > 0 {
			t.printf("Left out %s that %s does not have.\n", count(c.Absent, "file"), t.path(set.Top))
		}
	})
	return t.does(func() (err error) {
		if rule.Priority < api.MinPriority || rule.Priority > api.MaxPriority {
			return cli.Usagef("--priority goes from %d to %d", api.MinPriority, api.MaxPriority)
		}
		if traced.file == "" {
			return t.eachPath(func(_, path string) error {
				rule.Path = path
				if err := hoarding.AddRule(t.ctx, t.mount, rule); err != nil {
					return err
				}
				t.mentionSize(rule)
				return nil
			})
		}
		if set, err = traced.read(t); err != nil {
			return err
		}
		return report(set.Add(t.ctx, rule, func(path string) { t.progress.Update("Looking for " + path) }))
	})
}

func hoardDeleteCommand() *cobra.Command {
	var traced tracedFlags
	t := aboutMount(&cobra.Command{
		Use:     "delete {PATH... | --from-trace FILE [FOLDER]}",
		Short:   "Stop hoarding a path; no file is deleted",
		Example: "  cfs hoard delete ~/work/photos",
		Args:    traced.checkArguments,
	})
	traced.add(t.Command)
	report := reporter(t, func(c hoarding.Counts) {
		t.printf("No longer hoarding %s, or the names in %s.\n", count(c.Files, "file"), count(c.Folders, "folder"))
	})
	return t.does(func() error {
		if traced.file == "" {
			return t.eachPath(func(typed, path string) error {
				return hoarding.DeleteRule(t.ctx, t.mount, path, typed)
			})
		}
		set, err := traced.read(t)
		if err != nil {
			return err
		}
		return report(set.Delete(t.ctx))
	})
}

// listHoard returns the body of cfs hoard list.
func listHoard(t *mountTarget) func() error {
	report := reporter(t, func(rules []api.SizedRule) {
		for _, rule := range rules {
			scope := string(rule.Scope)
			if rule.NamesOnly {
				scope += ", names only"
			}
			t.printf("%4d  %s (%s): %s\n", rule.Priority, t.path(rule.Path), scope, describeSize(rule))
		}
		if len(rules) == 0 {
			t.printf("Nothing is hoarded; add a path with cfs hoard add PATH.\n")
		}
	})
	return func() error {
		sizes, err := t.measureHoard()
		return report(sizes.Rules, err)
	}
}

// walkHoard returns the body of cfs hoard walk, or unless it is to fetch, that of cfs hoard verify.
func walkHoard(t *mountTarget, fetch bool) func() error {
	report := reporter(t, func(r api.HoardReport) {
		for _, path := range r.Absent {
			t.printf("no such path  %s\n", t.path(path))
		}
		for _, path := range r.Examples {
			t.printf("missing       %s\n", t.path(path))
		}
		if r.Missing+len(r.Absent) == 0 {
			t.printf("The hoard is complete: %s, %s.\n", count(r.Files, "file"), size(r.Bytes))
		}
	})
	return func() error {
		if fetch {
			t.watch(t.describeWalk)
		}
		r, err := control.WalkHoard(t.ctx, t.mount, fetch)
		if r.Missing > 0 {
			why := cmp.Or(err, errors.New("run cfs hoard walk"))
			err = shortfallf("the hoard lacks %s: %w", count(r.Missing, "item"), why)
		} else if err == nil && len(r.Absent) > 0 {
			err = shortfallf("%s for paths that do not exist, such as %s; cfs hoard delete removes a rule",
				count(len(r.Absent), "hoard rule"), t.path(r.Absent[0]))
		}
		return report(r, err)
	}
}
