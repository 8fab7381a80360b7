package venus

import (
	"context"
	"fmt"
	"math"
	"path"
	"slices"

	"github.com/caravanfs/caravanfs/venus/internal/hoard"
)

// The range of hoard priorities, and the default, as in Coda.
const (
	MinPriority     = 1
	DefaultPriority = 10
	MaxPriority     = 1000
)

// A Scope says how much below a path is hoarded.
type Scope string

// The scopes. Each takes in what is added later, too.
const (
	Itself      Scope = "itself"
	Children    Scope = "children"
	Descendants Scope = "descendants"
)

var depths = map[Scope]int{Itself: 0, Children: 1, Descendants: math.MaxInt32}

// A HoardRule keeps a path in the cache, current and last to be evicted.
type HoardRule struct {
	Path     string `json:"path"`
	Priority int    `json:"priority"`
	Scope    Scope  `json:"scope"`
	// NamesOnly keeps names, hashes and recipes but no content, so that files
	// open offline from whatever device is plugged in.
	NamesOnly bool `json:"names_only"`
}

// A HoardReport says how much of the hoard is in the cache.
type HoardReport struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
	// Missing counts the files and folders that are not all there, and Examples names the first.
	Missing  int      `json:"missing"`
	Examples []string `json:"examples,omitempty"`
	// Absent lists rules whose paths do not exist.
	Absent []string `json:"absent,omitempty"`
}

// clean gives a path in the volume its one spelling. The root's is ".".
func clean(at string) string { return path.Join(".", path.Clean("/"+at)) }

// ChangeHoard removes the rules for some paths and then adds others, all or none.
func (v *Venus) ChangeHoard(remove []string, add []HoardRule) error {
	remove = slices.Clone(remove)
	for i := range remove {
		remove[i] = clean(remove[i])
	}
	rules := make([]hoard.Rule, len(add))
	for i, rule := range add {
		depth, ok := depths[rule.Scope]
		if !ok || rule.Priority < MinPriority || rule.Priority > MaxPriority {
			return fmt.Errorf("%s: a rule needs a scope, and a priority from %d to %d", rule.Path, MinPriority, MaxPriority)
		}
		rules[i] = hoard.Rule{Path: clean(rule.Path), Priority: rule.Priority, Depth: depth, NamesOnly: rule.NamesOnly}
	}
	return v.hoard.Change(remove, rules)
}

// HoardRules returns the rules, the highest priority first.
func (v *Venus) HoardRules() ([]HoardRule, error) {
	stored, err := v.hoard.Rules()
	rules := make([]HoardRule, len(stored))
	for i, rule := range stored {
		rules[i] = HoardRule{Path: rule.Path, Priority: rule.Priority, NamesOnly: rule.NamesOnly}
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
func (v *Venus) WalkHoard(ctx context.Context) (HoardReport, error) {
	if v.link.State().Connected && !v.follower.Hold.Held() {
		if err := v.catchUp(ctx); err != nil {
			return HoardReport{}, err
		}
	}
	report, err := v.hoard.Walk(ctx, true)
	if err == nil {
		err = v.store.Sync()
	}
	return HoardReport(report), err
}

// VerifyHoard reports on the hoard without fetching content.
func (v *Venus) VerifyHoard(ctx context.Context) (HoardReport, error) {
	report, err := v.hoard.Walk(ctx, false)
	return HoardReport(report), err
}
