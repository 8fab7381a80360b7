//go:build linux

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/hoardfile"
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
			absent, err := resolveLine(t, line)
			if err != nil {
				return fmt.Errorf("%s: line %d: %w", name, line.Line, err)
			} else if absent {
				cmd.PrintErrln(cli.Safe(fmt.Sprintf("%s: line %d: %s does not exist; it is hoarded once it does", name, line.Line, line.Path)))
			}
		}
	}
	c, err := t.find()
	if err != nil {
		return err
	}
	rules, err := control.Hoard(cmd.Context(), c, control.HoardChange{})
	if err != nil {
		return err
	}
	var old []string
	for _, rule := range rules {
		old = append(old, rule.Path)
	}
	if _, err := control.Hoard(cmd.Context(), c, control.HoardChange{Remove: old, Add: edited(rules, commands)}); err != nil {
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

// resolveLine makes a line's path one within the volume, which ties t to that
// mount. It reports whether the line adds something that does not exist.
func resolveLine(t *target, line *hoardfile.Command) (absent bool, err error) {
	c, path, err := t.locate(line.Path)
	if err != nil {
		return false, err
	}
	line.Path, t.mountPoint = path, c.MountPoint()
	if line.Verb != hoardfile.Add {
		return false, nil
	} else if line.Priority > venus.MaxPriority {
		return false, fmt.Errorf("a priority goes up to %d", venus.MaxPriority)
	}
	_, err = os.Lstat(filepath.Join(c.MountPoint(), path))
	if err != nil && !utf8.ValidString(path) {
		// Names are bytes, but such a one is more likely from an editor's code page.
		return false, fmt.Errorf("%q is not UTF-8, and no file was found by that name; save the profile as UTF-8", path)
	}
	return errors.Is(err, fs.ErrNotExist), nil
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
