package hoard

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/wire"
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
}

func key(path string) []byte { return append(table.Key(table.Hoard), path...) }

// Change stores rules, replacing any for the same paths, and removes others, all at once.
func (h *Hoard) Change(remove []string, add []Rule) error {
	var b kv.Batch
	for _, path := range remove {
		b.Delete(key(path))
	}
	for _, rule := range add {
		var w wire.Writer
		w.Int(int64(rule.Priority))
		w.Int(int64(rule.Depth))
		w.Bool(rule.NamesOnly)
		b.Put(key(rule.Path), w.Buf)
	}
	if err := h.Store.Write(&b); err != nil {
		return err
	}
	h.edits.Add(1)
	h.View.Moved.Raise()
	return h.Store.Sync()
}

// Rules returns them, the highest priority first.
func (h *Hoard) Rules() ([]Rule, error) {
	var (
		rules  []Rule
		failed error
	)
	err := h.Store.Scan(key(""), kv.End(key("")), func(key, value []byte) bool {
		r := wire.NewReader(value)
		rules = append(rules, Rule{Path: string(key[1:]), Priority: int(r.Int()), Depth: int(r.Int()), NamesOnly: r.Bool()})
		failed = r.Close()
		return failed == nil
	})
	slices.SortStableFunc(rules, func(a, b Rule) int { return b.Priority - a.Priority })
	return rules, errors.Join(err, failed)
}
