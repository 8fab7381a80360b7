package hoard

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
	"github.com/caravanfs/caravanfs/venus/internal/names"
)

var depths = map[api.Scope]int{api.Itself: 0, api.Children: 1, api.Descendants: math.MaxInt32}

// ChangeHoard removes the rules for some paths and then adds others, all or none.
func (h *Hoard) ChangeHoard(remove []string, add []api.HoardRule) error {
	remove = slices.Clone(remove)
	for i := range remove {
		remove[i] = names.Clean(remove[i])
	}
	rules := make([]Rule, len(add))
	for i, rule := range add {
		depth, ok := depths[rule.Scope]
		if !ok || rule.Priority < api.MinPriority || rule.Priority > api.MaxPriority {
			return fmt.Errorf("%s: a rule needs a scope, and a priority from %d to %d", rule.Path, api.MinPriority, api.MaxPriority)
		}
		rules[i] = Rule{Path: names.Clean(rule.Path), Priority: rule.Priority, Depth: depth, NamesOnly: rule.NamesOnly}
	}
	return h.change(remove, rules)
}

// HoardRules returns the rules, the highest priority first.
func (h *Hoard) HoardRules() ([]api.HoardRule, error) {
	stored, err := h.Rules()
	rules := make([]api.HoardRule, len(stored))
	for i, rule := range stored {
		rules[i] = api.HoardRule{Path: rule.Path, Priority: rule.Priority, NamesOnly: rule.NamesOnly}
		for scope, depth := range depths {
			if depth == rule.Depth {
				rules[i].Scope = scope
			}
		}
	}
	return rules, err
}

// WalkHoard catches up with the home if it is in reach, and returns once all of
// the hoard is in the cache, or with the reason that it cannot be.
func (h *Hoard) WalkHoard(ctx context.Context) (api.HoardReport, error) {
	if err := h.BeforeWalk(ctx); err != nil {
		return api.HoardReport{}, err
	}
	var report api.HoardReport
	err := h.Brake.Try(ctx, func(ctx context.Context) (err error) {
		report, err = h.Walk(ctx, true)
		return err
	})
	if errors.Is(err, brake.ErrPaused) {
		report, err = h.Walk(ctx, false)
		if err == nil && report.Missing > 0 {
			err = brake.ErrPaused
		}
	}
	if err == nil {
		err = h.Store.Sync()
	}
	return report, err
}

// VerifyHoard reports on the hoard without fetching content.
func (h *Hoard) VerifyHoard(ctx context.Context) (api.HoardReport, error) {
	return h.Walk(ctx, false)
}
