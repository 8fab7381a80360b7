package hoarding

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

// A Profile is a hoard profile that has been read.
type Profile struct {
	name  string
	Lines []Command
}

// ReadProfile reads the file with a name, or stdin if that is "-".
func ReadProfile(name string, stdin io.Reader) (*Profile, error) {
	const largest = 16 << 20
	in := stdin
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
	commands, err := Parse(data)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &Profile{name, commands}, nil
}

// A Locator returns the mount that a path of a profile is in, and the path within its volume.
type Locator func(path string) (mount *client.Control, within string, err error)

// Resolve checks every line, and makes its path one within the volume. It warns of paths that do not exist yet.
func (p *Profile) Resolve(locate Locator, warn func(string)) error {
	for i := range p.Lines {
		line := &p.Lines[i]
		if line.Path == "" {
			continue
		}
		absent, err := resolveLine(line, locate)
		if err != nil {
			return fmt.Errorf("%s: line %d: %w", p.name, line.Line, err)
		} else if absent {
			warn(fmt.Sprintf("%s: line %d: %s does not exist; it is hoarded once it does",
				p.name, line.Line, line.Path))
		}
	}
	return nil
}

// resolveLine reports whether the line adds something that does not exist.
func resolveLine(line *Command, locate Locator) (absent bool, err error) {
	c, path, err := locate(line.Path)
	if err != nil {
		return false, err
	}
	line.Path = path
	if line.Verb != Add {
		return false, nil
	} else if line.Priority > api.MaxPriority {
		return false, fmt.Errorf("a priority goes up to %d", api.MaxPriority)
	}
	_, err = os.Lstat(filepath.Join(c.MountPoint(), path))
	if err != nil && !utf8.ValidString(path) {
		// Names are bytes, but such a one is more likely from an editor's code page.
		return false, fmt.Errorf("%q is not UTF-8, and no file was found by that name; save the profile as UTF-8", path)
	}
	return errors.Is(err, fs.ErrNotExist), nil
}

// Apply makes all the changes of a resolved profile at once.
func (p *Profile) Apply(ctx context.Context, mount *client.Control) error {
	rules, err := control.Hoard(ctx, mount, control.HoardChange{})
	if err != nil {
		return err
	}
	var old []string
	for _, rule := range rules {
		old = append(old, rule.Path)
	}
	return change(ctx, mount, old, edited(rules, p.Lines)...)
}

func edited(rules []api.HoardRule, commands []Command) []api.HoardRule {
	for _, line := range commands {
		rules = slices.DeleteFunc(rules, func(r api.HoardRule) bool {
			return line.Verb == Clear || r.Path == line.Path
		})
		if line.Verb != Add {
			continue
		}
		rule := api.HoardRule{Path: line.Path, Priority: cmp.Or(line.Priority, api.DefaultPriority), Scope: api.Itself}
		if line.Children {
			rule.Scope = api.Children
		} else if line.Descendants {
			rule.Scope = api.Descendants
		}
		rules = append(rules, rule)
	}
	return rules
}
