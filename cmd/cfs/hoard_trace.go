//go:build linux

package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
	"github.com/caravanfs/caravanfs/venus"
)

// A tracedHoard is the flags that make a trace stand for its paths.
type tracedHoard struct {
	file string
	root traceRoot
}

func (h *tracedHoard) addFlags(cmd *cobra.Command) {
	cmd.Flags().StringVar(&h.file, "from-trace", "", "take the files that the trace in `FILE` opens, and the names in the folders that it searches")
	h.root.addTo(cmd)
}

func (h *tracedHoard) checkArguments(cmd *cobra.Command, args []string) error {
	if h.file != "" {
		return cobra.MaximumNArgs(1)(cmd, args)
	} else if h.root.dir != "" {
		return errors.New("--root needs --from-trace")
	}
	return cobra.MinimumNArgs(1)(cmd, args)
}

// A workingSet is a trace's paths in one mount.
type workingSet struct {
	*snapshot.Snapshot
	mount *client.Control
	// top is the folder in the volume that they count from.
	top   string
	rules map[string]venus.HoardRule
}

func (h *tracedHoard) read(cmd *cobra.Command, t *target, args []string) (w workingSet, err error) {
	file, err := h.root.open(cmd, h.file)
	if err != nil {
		return w, err
	}
	defer func() { _ = file.Close() }()
	if w.mount, w.top, err = locateTrace(t, file.Info, args); err != nil {
		return w, err
	}
	if w.Snapshot, err = snapshot.Infer(cmd.Context(), file); err != nil {
		return w, err
	}
	rules, err := control.Hoard(cmd.Context(), w.mount, control.HoardChange{})
	w.rules = map[string]venus.HoardRule{}
	for _, rule := range rules {
		w.rules[rule.Path] = rule
	}
	return w, err
}

// locateTrace takes the FOLDER argument, else where strace ran, else the top of the mount.
func locateTrace(t *target, info tracefile.Info, args []string) (*client.Control, string, error) {
	if len(args) > 0 {
		return t.locate(args[0])
	}
	if info.Format == tracefile.Strace {
		if c, top, err := t.locate(filepath.Clean(info.Root)); err == nil {
			return c, top, nil
		}
	}
	c, err := t.find()
	return c, ".", err
}

// each gives the rule for every path of the trace, and says whether the mount has that path.
func (w workingSet) each(like venus.HoardRule, take func(rule venus.HoardRule, present bool)) {
	for _, at := range w.Folders {
		// The names say offline what is not there, too.
		rule := venus.HoardRule{Priority: like.Priority, Scope: venus.Children, NamesOnly: true}
		present := w.resolve(at, true, &rule)
		take(rule, present)
	}
	for _, at := range w.Files {
		rule := venus.HoardRule{Priority: like.Priority, Scope: venus.Itself, NamesOnly: like.NamesOnly}
		present := w.resolve(at, false, &rule)
		take(rule, present)
	}
}

// resolve sets a rule's path. Rules follow no symbolic links, and programs do.
func (w workingSet) resolve(at string, folder bool, rule *venus.HoardRule) (present bool) {
	rule.Path = filepath.Join(w.top, at)
	actual, err := filepath.EvalSymlinks(filepath.Join(w.mount.MountPoint(), rule.Path))
	if err != nil {
		// Offline it may be out of reach, which is no reason to leave it out.
		return !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, syscall.ENOTDIR)
	}
	within, err := filepath.Rel(w.mount.MountPoint(), actual)
	if err != nil || !filepath.IsLocal(within) {
		return false
	}
	rule.Path = within
	info, err := os.Lstat(actual)
	return err != nil || info.IsDir() == folder
}

type tracedChange struct {
	Files   int `json:"files"`
	Folders int `json:"folders"`
	// Absent counts the trace's files that the mount does not have.
	Absent int `json:"absent"`
}

func (c *tracedChange) count(rule venus.HoardRule) {
	if rule.Scope == venus.Itself {
		c.Files++
	} else {
		c.Folders++
	}
}

func (h *tracedHoard) add(cmd *cobra.Command, t *target, args []string, like venus.HoardRule) error {
	w, err := h.read(cmd, t, args)
	if err != nil {
		return err
	}
	var (
		change tracedChange
		rules  []venus.HoardRule
	)
	seen, progress := map[string]bool{}, cli.NewProgress(cmd.ErrOrStderr())
	w.each(like, func(rule venus.HoardRule, present bool) {
		if progress.Update("Looking for " + rule.Path); !present && rule.Scope == venus.Itself {
			change.Absent++
		}
		if present && !seen[rule.Path] {
			seen[rule.Path] = true
			change.count(rule)
			rules = append(rules, widest(w.rules[rule.Path], rule))
		}
	})
	if progress.Done(); change.Files == 0 && change.Absent > 0 {
		return fmt.Errorf("%s has none of the trace's files, such as %s; name the folder that they are in after the trace", shown(w.mount, w.top), w.Files[0])
	}
	if _, err := control.Hoard(cmd.Context(), w.mount, control.HoardChange{Add: rules}); err != nil {
		return err
	}
	return report(t, change, func() {
		t.printf("Hoarding %s, and the names in %s; cfs hoard walk waits for them.\n", count(change.Files, "file"), count(change.Folders, "folder"))
		if change.Absent > 0 {
			t.printf("Left out %s that %s does not have.\n", count(change.Absent, "file"), shown(w.mount, w.top))
		}
	})
}

// widest never lets a trace take away from what a path's rule keeps already.
func widest(old, rule venus.HoardRule) venus.HoardRule {
	if old.Path == "" {
		return rule
	} else if old.Scope == venus.Descendants || old.Scope == venus.Children && !old.NamesOnly {
		if rule.Scope == venus.Children {
			return old
		}
		rule.Scope = old.Scope
	}
	rule.Priority, rule.NamesOnly = max(old.Priority, rule.Priority), rule.NamesOnly && (old.NamesOnly || rule.Scope == venus.Children)
	return rule
}

// delete leaves the rules that cfs hoard add PATH has made.
func (h *tracedHoard) delete(cmd *cobra.Command, t *target, args []string) error {
	w, err := h.read(cmd, t, args)
	if err != nil {
		return err
	}
	var (
		change tracedChange
		paths  []string
	)
	w.each(venus.HoardRule{}, func(rule venus.HoardRule, _ bool) {
		if old := w.rules[rule.Path]; old.Scope == rule.Scope && (old.NamesOnly || !rule.NamesOnly) {
			delete(w.rules, rule.Path)
			change.count(rule)
			paths = append(paths, rule.Path)
		}
	})
	if _, err := control.Hoard(cmd.Context(), w.mount, control.HoardChange{Remove: paths}); err != nil {
		return err
	}
	return report(t, change, func() {
		t.printf("No longer hoarding %s, or the names in %s.\n", count(change.Files, "file"), count(change.Folders, "folder"))
	})
}
