//go:build linux

package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/text"
)

// A comparison is what cfs diff reports.
type comparison struct {
	Path string `json:"path"`
	// NoBase says why a conflict's sides are compared with each other instead.
	NoBase  string   `json:"no_base,omitempty"`
	Changes []change `json:"changes"`
	// Set is empty unless the sides are sets of files, for which there are Differences and Advice in place of Changes.
	Set         api.SetKind      `json:"set,omitempty"`
	Differences []api.Difference `json:"differences,omitempty"`
	Advice      string           `json:"advice,omitempty"`
}

// A change is the difference between two versions, in the unified format.
type change struct {
	From string `json:"from"`
	To   string `json:"to"`
	Diff string `json:"diff"`
}

// A labelled is one version of a file.
type labelled struct {
	label string
	data  []byte
}

func diffCommand() *cobra.Command {
	t := aboutMount(&cobra.Command{
		Use:   "diff PATH",
		Short: "Show what each side of a conflict has changed",
		Long: `Show what each side of a conflict has changed in the base, which is the last version
that both hosts had. PATH is a file or its conflict copy. If the base cannot be had,
the sides are compared with each other.

For a set of files, such as a git folder or a database, it lists the refs or the files
in which the sides differ, and says how to join them.`,
		Example: "  cfs diff notes.txt",
		Args:    cobra.ExactArgs(1),
	})
	return reports(t, func() (comparison, error) {
		c, err := t.compareConflict(t.args[0])
		return c, about(t.args[0], err)
	}, t.describeComparison)
}

func (t *mountTarget) compareConflict(typed string) (comparison, error) {
	within, err := t.locate(typed)
	if err != nil {
		return comparison{}, err
	}
	v, err := control.ReadConflict(t.ctx, t.mount, within)
	if err == nil {
		err = requireText(v)
	}
	if err != nil {
		return comparison{}, err
	}
	c := comparison{Path: v.Path, NoBase: v.NoBase}
	if v.Set != "" {
		c.Set, c.Differences, c.Advice, c.Changes = v.Set, v.Differences, t.adviseOnSet(v.Conflict), []change{}
		return c, nil
	}
	base := labelled{"base", v.Base}
	current := labelled{"current: " + v.Path + describeSide(v.Conflict, api.KeepCurrent, v.Conflict.Current), v.Current}
	other := labelled{"other: " + v.Copy + describeSide(v.Conflict, api.KeepOther, v.Conflict.Other), v.Other}
	if v.NoBase != "" {
		err = c.add(current, other)
	} else {
		err = errors.Join(c.add(base, current), c.add(base, other))
	}
	return c, err
}

func requireText(v api.Versions) error {
	for _, version := range []labelled{{v.Path, v.Current}, {v.Copy, v.Other}, {"the base", v.Base}} {
		if text.IsBinary(string(version.data)) {
			return fmt.Errorf("%s is not text; use cfs repair with --keep or --tool", version.label)
		}
	}
	return nil
}

func (c *comparison) add(from, to labelled) error {
	// A newline in a name must not start a line of the diff.
	diff, err := text.Diff(cli.Safe(from.label), cli.Safe(to.label), string(from.data), string(to.data))
	c.Changes = append(c.Changes, change{from.label, to.label, diff})
	return err
}

func (t *mountTarget) describeComparison(c comparison) {
	if c.Set != "" {
		t.describeSets(c)
	} else if c.NoBase != "" {
		t.printf("The sides are compared with each other, because %s.\n", c.NoBase)
	}
	for _, change := range c.Changes {
		if change.Diff == "" {
			t.printf("No difference between %s and %s.\n", change.From, change.To)
		}
		for line := range strings.Lines(change.Diff) {
			// Tabs are harmless, and t.printf would escape them.
			cells := each(strings.Split(strings.TrimSuffix(line, "\n"), "\t"), cli.Safe)
			_, _ = fmt.Fprintln(t.out, strings.Join(cells, "\t"))
		}
	}
}
