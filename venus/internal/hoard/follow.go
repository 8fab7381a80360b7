package hoard

import (
	"cmp"
	"context"
	"path"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// follow returns a rule with the path that its node has now, as far as the cache can tell.
// A folder keeps its rule wherever it goes. A file's rule stays with its name in its
// folder, since programs save a file by putting another in its place.
func (h *Hoard) follow(rule Rule) Rule {
	h.View.Read(func(tx *view.Tx) { rule = rule.followed(tx) })
	return rule
}

func (rule Rule) followed(tx *view.Tx) Rule {
	n, at := rule.subject(tx)
	if n == nil {
		return rule
	}
	rule.node, rule.folder = n.ID, at.Dir
	if n.ID == volume.Root {
		return rule
	}
	if folder, _ := tx.Node(at.Dir); folder != nil {
		if above, missing := tx.Path(folder); missing.IsZero() {
			rule.Path = path.Join(above, at.Name)
		}
	}
	return rule
}

// subject returns the node that a rule is about, and its name, or nil.
func (rule Rule) subject(tx *view.Tx) (*volume.Node, volume.Link) {
	last, _ := tx.Node(rule.node)
	if last.Live() && last.Kind == volume.Dir && len(last.Links) > 0 {
		return last, last.Links[0]
	}
	at := volume.Link{Dir: rule.folder, Name: path.Base(rule.Path)}
	if n, _ := tx.Child(at); n != nil {
		return n, at
	}
	n, _ := tx.Node(volume.Root)
	at = volume.Link{}
	for name := range strings.SplitSeq(rule.Path, "/") {
		if n != nil && name != "." {
			at = volume.Link{Dir: n.ID, Name: name}
			n, _ = tx.Child(at)
		}
	}
	return n, at
}

// placedRules is Rules, after fetching the folders above any that has been moved to a part that is not cached.
func (h *Hoard) placedRules(ctx context.Context) ([]Rule, error) {
	rules, err := h.Rules()
	fetched := false
	for _, rule := range rules {
		for missing := h.missingAbove(rule); !missing.IsZero(); missing = h.missingAbove(rule) {
			// Offline the walk finds the old path absent, and says so.
			if n, _ := h.Names.Node(ctx, missing); n == nil {
				break
			}
			fetched = true
		}
	}
	if err != nil || !fetched {
		return rules, err
	}
	return h.Rules()
}

func (h *Hoard) missingAbove(rule Rule) volume.ID {
	folder, _ := h.View.Node(cmp.Or(rule.folder, volume.Root))
	if folder == nil {
		return rule.folder
	}
	_, missing := h.View.Path(folder)
	return missing
}
