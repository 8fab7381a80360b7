package va

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// An Editor makes one change to a VA, whole or not at all.
type Editor func(change func(*Edit) error) error

// damage is what a VA should carry and cannot give.
type damage struct {
	names Set
	// runs are the streams of the index's runs.
	runs []Stream
}

// Check reads, opens and hashes all that the VA carries. Unlike any other
// reading, it goes on past damage. With an editor it strikes out what is
// damaged and some host has, so that the host puts it back.
func (v *VA) Check(ctx context.Context, repair Editor, t *check.Tally) error {
	d, root, err := v.findDamage(ctx, t)
	if err != nil {
		return err
	}
	// A bundle's blocks that cannot be found count as delivered, so nothing may be struck out beside one.
	mendable := root.Top != nil || len(root.Here.Of(Log)) == 0
	held := d.names
	if root.Top != nil {
		held = nil
		for _, h := range root.Members() {
			held = held.With(d.names.Within(h.Has)...)
		}
	}
	struck := repair != nil && mendable && len(held)+len(d.runs) > 0
	if struck {
		if err := repair(func(e *Edit) error { return e.strike(held, d.runs) }); err != nil {
			return err
		}
	}
	advice := "; replace the VA with cfs va rebuild"
	if mendable {
		advice = ""
	}
	if len(d.runs) > 0 {
		t.Found(check.Finding{Problem: "the VA's index is damaged" + advice, Repaired: struck})
	}
	if len(held) > 0 && mendable && root.Top != nil {
		advice = "; a host that has it puts it back for those that lack it: " + strings.Join(root.holders(held), ", ")
	}
	if len(held) > 0 {
		t.Found(check.Finding{Problem: held.describe() + " on the VA is damaged" + advice, Repaired: struck})
	}
	if lost := d.names.Without(held); len(lost) > 0 {
		t.Found(check.Finding{Problem: lost.describe() + " on the VA is damaged, and no host is known to have it; replace the VA with cfs va rebuild"})
	}
	return nil
}

func (r *Root) holders(names Set) (hosts []string) {
	for _, h := range r.Members() {
		if len(h.Has.Within(names)) > 0 {
			hosts = append(hosts, h.Name)
		}
	}
	return hosts
}

func (s Set) describe() string {
	var parts []string
	if entries := s.Of(Log).Size(); entries > 0 {
		parts = append(parts, fmt.Sprintf("the log (%s)", english.Plural(int(entries), "entry", "entries")))
	}
	if bytes := s.Packs().Size(); bytes > 0 {
		parts = append(parts, fmt.Sprintf("content (%s)", humanize.Bytes(uint64(bytes))))
	}
	return "some of " + strings.Join(parts, " and ")
}

// strike also drops the runs before a damaged one, whose items it may have hidden.
func (e *Edit) strike(names Set, runs []Stream) error {
	e.Root.Here = e.Root.Here.Without(names)
	for i, r := range slices.Backward(e.Root.runs) {
		if slices.Contains(runs, r.stream) {
			e.Root.runs = e.Root.runs[i+1:]
			break
		}
	}
	return nil
}

func (v *VA) findDamage(ctx context.Context, t *check.Tally) (d damage, root *Root, err error) {
	// Holding off a sweep keeps all that this root names.
	v.tidying.Lock()
	defer v.tidying.Unlock()
	root = v.Root()
	names, err := v.vault.list()
	if err != nil {
		return d, nil, err
	}
	var sound []Span
	for _, name := range names {
		if !root.Here.Has(name) {
			continue
		}
		span, err := v.verify(name, t)
		if err = errors.Join(v.unlessDamaged(err), context.Cause(ctx)); err != nil {
			return d, nil, err
		}
		sound = append(sound, span)
	}
	d.names = root.Here.Without(Set(nil).With(sound...))
	for _, r := range root.runs {
		if err := v.verifyRun(r, t); v.unlessDamaged(err) != nil {
			return d, nil, v.Err()
		} else if err != nil {
			d.runs = append(d.runs, r.stream)
		}
	}
	if _, err := v.vault.read(Name{}); err != nil {
		return d, nil, v.vault.explain(err)
	}
	// To the log, a medium that has just gone can look damaged.
	_, err = v.Room()
	return d, root, err
}

func (v *VA) unlessDamaged(err error) error {
	if errors.Is(err, kv.ErrDamaged) || errors.Is(err, kv.ErrNotFound) {
		return nil
	}
	return v.vault.explain(err)
}

// verify returns the part of its stream that a sound entry or pack covers.
func (v *VA) verify(name Name, t *check.Tally) (Span, error) {
	if name.Stream == Log {
		if _, err := v.vault.read(name); err != nil {
			return Span{}, err
		}
		t.Add(check.Counts{Records: 1})
		return Span{name, name.Number + 1}, nil
	}
	p, err := newPackReader(v.vault).pack(name)
	if err != nil {
		return Span{}, err
	}
	t.Add(check.Counts{Blocks: int64(len(p.Blocks)), Bytes: Set{p.Span()}.Size()})
	return p.Span(), nil
}

func (v *VA) verifyRun(r run, t *check.Tally) error {
	for number, last := 0, 0; number <= last; number++ {
		data, err := v.vault.read(Name{r.stream, uint64(number)})
		if err != nil {
			return err
		}
		items, err := decodePage(data)
		if err != nil {
			return kv.ErrDamaged
		} else if number == 0 {
			last = len(items)
		} else {
			t.Add(check.Counts{Records: int64(len(items))})
		}
	}
	return nil
}
