package hoarding

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracefile"
)

// A WorkingSet is a trace's paths in one mount.
type WorkingSet struct {
	*snapshot.Snapshot
	// Top is the folder in the volume that they count from.
	Top   string
	mount *client.Control
	rules map[string]api.HoardRule
}

// OfTrace finds the files that a trace opens, and the folders that it searches.
func OfTrace(ctx context.Context, trace *tracefile.File, mount *client.Control, top string) (*WorkingSet, error) {
	used, err := snapshot.Infer(ctx, trace)
	if err != nil {
		return nil, err
	}
	w := &WorkingSet{used, top, mount, map[string]api.HoardRule{}}
	rules, err := control.Hoard(ctx, mount, control.HoardChange{})
	for _, rule := range rules {
		w.rules[rule.Path] = rule
	}
	return w, err
}

// each gives the rule for every path of the trace, and says whether the mount has that path.
func (w *WorkingSet) each(like api.HoardRule, take func(rule api.HoardRule, present bool)) {
	for _, at := range w.Folders {
		// The names say offline what is not there, too.
		rule := api.HoardRule{Priority: like.Priority, Scope: api.Children, NamesOnly: true}
		present := w.resolve(at, true, &rule)
		take(rule, present)
	}
	for _, at := range w.Files {
		rule := api.HoardRule{Priority: like.Priority, Scope: api.Itself, NamesOnly: like.NamesOnly}
		present := w.resolve(at, false, &rule)
		take(rule, present)
	}
}

// resolve sets a rule's path. Rules follow no symbolic links, and programs do.
func (w *WorkingSet) resolve(at string, folder bool, rule *api.HoardRule) (present bool) {
	rule.Path = filepath.Join(w.Top, at)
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

// Counts say how many rules were added or deleted.
type Counts struct {
	Files   int `json:"files"`
	Folders int `json:"folders"`
	// Absent counts the trace's files that the mount does not have.
	Absent int `json:"absent"`
}

func (c *Counts) count(rule api.HoardRule) {
	if rule.Scope == api.Itself {
		c.Files++
	} else {
		c.Folders++
	}
}

// Add hoards the paths that the mount has, with the priority and the NamesOnly of like.
func (w *WorkingSet) Add(ctx context.Context, like api.HoardRule, progress func(path string)) (c Counts, _ error) {
	var rules []api.HoardRule
	seen := map[string]bool{}
	w.each(like, func(rule api.HoardRule, present bool) {
		progress(rule.Path)
		if !present && rule.Scope == api.Itself {
			c.Absent++
		}
		if present && !seen[rule.Path] {
			seen[rule.Path] = true
			c.count(rule)
			rules = append(rules, widest(w.rules[rule.Path], rule))
		}
	})
	if c.Files == 0 && c.Absent > 0 {
		return c, fmt.Errorf("%s has none of the trace's files, such as %s; "+
			"name the folder that they are in after the trace",
			filepath.Join(w.mount.MountPoint(), w.Top), w.Files[0])
	}
	return c, change(ctx, w.mount, nil, rules...)
}

// widest never lets a trace take away from what a path's rule keeps already.
func widest(old, rule api.HoardRule) api.HoardRule {
	if old.Path == "" {
		return rule
	} else if old.Scope == api.Descendants || old.Scope == api.Children && !old.NamesOnly {
		if rule.Scope == api.Children {
			return old
		}
		rule.Scope = old.Scope
	}
	rule.Priority = max(old.Priority, rule.Priority)
	rule.NamesOnly = rule.NamesOnly && (old.NamesOnly || rule.Scope == api.Children)
	return rule
}

// Delete removes the rules that Add makes, and leaves those that cfs hoard add PATH has made.
func (w *WorkingSet) Delete(ctx context.Context) (c Counts, _ error) {
	var paths []string
	w.each(api.HoardRule{}, func(rule api.HoardRule, _ bool) {
		if old := w.rules[rule.Path]; old.Scope == rule.Scope && (old.NamesOnly || !rule.NamesOnly) {
			delete(w.rules, rule.Path)
			c.count(rule)
			paths = append(paths, rule.Path)
		}
	})
	return c, change(ctx, w.mount, paths)
}
