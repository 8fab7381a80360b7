package main

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/hoardfile"
	"github.com/caravanfs/caravanfs/venus"
)

func readProfile(cmd *cobra.Command, name string) ([]hoardfile.Command, error) {
	const largest = 16 << 20
	in := cmd.InOrStdin()
	if name != "-" {
		f, err := os.Open(name)
		if err != nil {
			return nil, err
		}
		defer func() { _ = f.Close() }()
		in = f
	}
	data, err := io.ReadAll(io.LimitReader(in, largest+1))
	if err != nil {
		return nil, err
	} else if len(data) > largest {
		return nil, fmt.Errorf("%s: too large for a hoard profile", name)
	}
	commands, err := hoardfile.Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return commands, nil
}

// runProfile changes the rules only if every line is good, and then runs the profile's reports.
func runProfile(cmd *cobra.Command, t *target, name string) error {
	commands, err := readProfile(cmd, name)
	if err != nil {
		return err
	}
	for i := range commands {
		if line := &commands[i]; line.Path != "" {
			var c *client.Control
			if c, line.Path, err = t.locate(line.Path); err != nil {
				return fmt.Errorf("%s: line %d: %w", name, line.Line, err)
			} else if line.Priority > venus.MaxPriority {
				return fmt.Errorf("%s: line %d: a priority goes up to %d", name, line.Line, venus.MaxPriority)
			}
			t.mountPoint = c.MountPoint()
		}
	}
	c, err := t.find()
	if err != nil {
		return err
	}
	rules, err := c.Hoard(cmd.Context(), nil, nil)
	if err != nil {
		return err
	}
	var old []string
	for _, rule := range rules {
		old = append(old, rule.Path)
	}
	if _, err := c.Hoard(cmd.Context(), old, edited(rules, commands)); err != nil {
		return err
	}
	reports := map[hoardfile.Verb]func(*cobra.Command, *target, *client.Control) error{
		hoardfile.List: listHoard, hoardfile.Walk: walkHoard, hoardfile.Verify: verifyHoard,
	}
	for _, line := range commands {
		if run := reports[line.Verb]; run != nil {
			if err := run(cmd, t, c); err != nil {
				return err
			}
		}
	}
	return nil
}

func edited(rules []venus.HoardRule, commands []hoardfile.Command) []venus.HoardRule {
	for _, line := range commands {
		rules = slices.DeleteFunc(rules, func(r venus.HoardRule) bool { return line.Verb == hoardfile.Clear || r.Path == line.Path })
		if line.Verb != hoardfile.Add {
			continue
		}
		rule := venus.HoardRule{Path: line.Path, Priority: cmp.Or(line.Priority, venus.DefaultPriority), Scope: venus.Itself}
		if line.Children {
			rule.Scope = venus.Children
		} else if line.Descendants {
			rule.Scope = venus.Descendants
		}
		rules = append(rules, rule)
	}
	return rules
}
