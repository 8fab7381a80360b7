package va

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"math"
	"slices"
)

// An Edit is one change to a VA. Nothing of it counts until its root is durable.
type Edit struct {
	Root *Root

	va     *VA
	items  map[string]item
	covers Set
}

// Edit runs change, and then makes durable what it has done, also if it failed.
// Edits take turns.
func (v *VA) Edit(change func(*Edit) error) error {
	v.editing.Lock()
	defer v.editing.Unlock()
	if err := v.Err(); err != nil {
		return err
	}
	old := v.Root()
	e := &Edit{Root: old.Clone(), va: v, items: map[string]item{}}
	e.Root.Turn++
	err := change(e)
	if errors.Is(err, ErrUnchanged) {
		return err
	}
	if commitErr := e.commit(); commitErr != nil {
		return cmp.Or(v.Err(), commitErr)
	}
	if len(old.Here.Without(e.Root.Here)) > 0 || len(e.Root.runs) < len(old.runs) {
		v.littered.Store(true)
	}
	return err
}

func (e *Edit) commit() error {
	v := e.va
	if len(e.items) > 0 {
		r := run{stream: NewStream(), covers: e.covers}
		if err := v.shelf.write(&r, func(yield func(item, error) bool) {
			for _, key := range slices.Sorted(maps.Keys(e.items)) {
				if !yield(e.items[key], nil) {
					return
				}
			}
		}, math.MinInt64); err != nil {
			// The hosts' own records may already count on this edit.
			v.vault.guard.fail(err)
			return err
		}
		e.Root.runs = append(e.Root.runs, r)
	}
	e.Root.runs = slices.DeleteFunc(e.Root.runs, func(r run) bool { return len(r.covers.Within(e.Root.Here)) == 0 })
	if err := v.vault.commit(e.Root.Encode()); err != nil {
		return err
	}
	v.root.Store(e.Root)
	return nil
}

// PutPack stores a pack, or fails with ErrFull if that would leave less than
// the given bytes of the VA's room. The pack counts only if stored, which may be nil, succeeds.
func (e *Edit) PutPack(p Pack, leave int64, stored func(Pack) error) error {
	const indexBytes = 24
	blocks, bases := e.shrink(p)
	leave += e.va.vault.slack() + int64(indexBytes*len(e.items))
	if err := e.va.vault.put(p.Name, encodePack(p.Manifest(), blocks), leave, bases...); err != nil {
		return err
	}
	if stored != nil {
		if err := stored(p); err != nil {
			e.va.littered.Store(true)
			return err
		}
	}
	e.Root.Here, e.covers = e.Root.Here.With(p.Span()), e.covers.With(p.Span())
	for _, b := range p.Blocks {
		e.note(blockKey(b.Ref), p.Name, nil)
	}
	return nil
}

// PutEntry does the same for a part of the log. It may use some room that packs may not.
func (e *Edit) PutEntry(seq uint64, data []byte, leave int64) error {
	span := Entries(seq-1, seq)
	err := e.va.vault.put(span.Name, data, leave+e.va.vault.slack()/2)
	if err == nil {
		e.Root.Here = e.Root.Here.With(span)
	}
	return err
}

// Tidy does a little upkeep: it frees the room of what has left the VA, or
// merges parts of the index. It reports whether there may be more to do.
// With thorough it also copies much to gain little room.
func (v *VA) Tidy(ctx context.Context, thorough bool) (more bool, err error) {
	v.tidying.Lock()
	defer v.tidying.Unlock()
	if v.littered.Swap(false) {
		v.dirty, v.scoured = true, 0
		return true, v.sweep()
	}
	if turn := v.Root().Turn; v.dirty || thorough && v.scoured != turn {
		worked, err := v.vault.clean(thorough)
		if v.dirty = worked && err == nil; v.dirty {
			return true, nil
		} else if err := ignoreFull(err); err != nil {
			return false, err
		} else if thorough {
			v.scoured = turn
		}
	}
	if runs := crowd(v.Root().runs); len(runs) > 0 && v.unmerged != runs[len(runs)-1].stream {
		// A merge that finds no room is not tried again until there is another run.
		v.unmerged = runs[len(runs)-1].stream
		defer v.littered.Store(true)
		return true, ignoreFull(v.merge(ctx, runs))
	}
	return false, nil
}

func ignoreFull(err error) error {
	if errors.Is(err, ErrFull) {
		return nil
	}
	return err
}

func (v *VA) sweep() error {
	v.editing.Lock()
	defer v.editing.Unlock()
	v.reading.Lock()
	defer v.reading.Unlock()
	root := v.Root()
	return v.vault.sweep(func(name Name) bool {
		return name == Name{} || root.Here.Has(name) || slices.ContainsFunc(root.runs, func(r run) bool { return r.stream == name.Stream })
	})
}

// merge writes one run in place of several, without what has left the VA.
func (v *VA) merge(ctx context.Context, runs []run) error {
	here, merged := v.Root().Here, run{stream: NewStream()}
	for _, r := range runs {
		merged.covers = merged.covers.With(r.covers.Within(here)...)
	}
	err := v.shelf.write(&merged, func(yield func(item, error) bool) {
		for it, err := range v.shelf.merged(runs) {
			if err = cmp.Or(err, ctx.Err()); (err != nil || here.Has(it.from)) && !yield(it, err) {
				return
			}
		}
	}, v.vault.slack()/2)
	if err != nil {
		return err
	}
	return v.Edit(func(e *Edit) error {
		replaced := func(r run) bool {
			return slices.ContainsFunc(runs, func(old run) bool { return old.stream == r.stream })
		}
		at := slices.IndexFunc(e.Root.runs, replaced)
		if e.Root.runs = slices.DeleteFunc(e.Root.runs, replaced); at >= 0 && merged.keys > 0 {
			e.Root.runs = slices.Insert(e.Root.runs, at, merged)
		}
		return nil
	})
}
