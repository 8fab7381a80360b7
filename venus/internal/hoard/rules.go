package hoard

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Rule keeps one path cached.
type Rule struct {
	Path string
	// Priority is above zero; the highest is evicted last.
	Priority int
	// Depth is how many levels below Path are included.
	Depth     int
	NamesOnly bool
	// node is what Path last named, and folder the one that held it. They are zero until that is known.
	node, folder volume.ID
}

func key(path string) []byte { return append(table.Key(table.Hoard), path...) }

// change stores rules, replacing any for the same paths, and removes others, all at once.
func (h *Hoard) change(remove []string, add []Rule) error {
	h.editing.Lock()
	defer h.editing.Unlock()
	// The caller knows the rules by the paths that they have now.
	if _, err := h.currentRules(); err != nil {
		return err
	}
	add = slices.Clone(add)
	for i := range add {
		add[i] = h.follow(add[i])
	}
	if err := h.write(remove, add); err != nil {
		return err
	}
	h.edits.Add(1)
	h.View.Moved.Raise()
	return h.Store.Sync()
}

func (h *Hoard) write(remove []string, add []Rule) error {
	var b kv.Batch
	for _, path := range remove {
		b.Delete(key(path))
	}
	for _, rule := range add {
		var w wire.Writer
		w.Int(int64(rule.Priority))
		w.Int(int64(rule.Depth))
		w.Bool(rule.NamesOnly)
		w.Bytes(rule.node.AppendKey(nil))
		w.Bytes(rule.folder.AppendKey(nil))
		b.Put(key(rule.Path), w.Buf)
	}
	return h.Store.Write(&b)
}

// Rules returns them under their present paths, the highest priority first.
func (h *Hoard) Rules() ([]Rule, error) {
	h.editing.Lock()
	defer h.editing.Unlock()
	return h.currentRules()
}

func (h *Hoard) currentRules() ([]Rule, error) {
	stored, err := h.storedRules()
	var (
		rules []Rule
		left  []string
		taken = map[string]bool{}
	)
	for _, old := range stored {
		rule := h.follow(old)
		if rule != old || taken[rule.Path] {
			left = append(left, old.Path)
		}
		// Of two rules that have come to name one thing, the higher stays.
		if !taken[rule.Path] {
			rules, taken[rule.Path] = append(rules, rule), true
		}
	}
	if len(left) > 0 {
		// On a full disk the rules follow their nodes all the same.
		_ = h.write(left, rules)
	}
	return rules, err
}

func (h *Hoard) storedRules() (rules []Rule, err error) {
	var failed error
	err = h.Store.Scan(key(""), kv.End(key("")), func(key, value []byte) bool {
		r := wire.NewReader(value)
		rule := Rule{Path: string(key[1:]), Priority: int(r.Int()), Depth: int(r.Int()), NamesOnly: r.Bool()}
		// The first release stored no ids.
		if r.More() {
			rule.node, rule.folder = volume.IDFromKey(r.Bytes(volume.IDSize)), volume.IDFromKey(r.Bytes(volume.IDSize))
		}
		rules, failed = append(rules, rule), r.Close()
		return failed == nil
	})
	slices.SortStableFunc(rules, func(a, b Rule) int { return b.Priority - a.Priority })
	return rules, errors.Join(err, failed)
}
