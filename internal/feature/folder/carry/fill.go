package carry

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// maxPart is small enough that a change to a large file rewrites only some of it.
const maxPart = 1 << 30

// Fill makes the device a current copy of the folder, as far as there is room
// and without touching what is not carry's own, and writes its index.
func (j Job) Fill(ctx context.Context) (Report, error) {
	report, _, err := j.fill(ctx)
	return report, err
}

// fill also returns the device's ID.
func (j Job) fill(ctx context.Context) (Report, [16]byte, error) {
	v, err := j.begin(ctx, true)
	if err != nil {
		return Report{}, j.only, err
	}
	defer v.end()
	f := &filling{visit: v, report: Report{NoRoom: []string{}, Kept: []Kept{}, Failed: []Failure{}}}
	err = f.run(ctx)
	return f.report, v.journal.ID, v.explain(err)
}

// A filling is one pass from the volume to the device.
type filling struct {
	*visit
	listing *listing
	report  Report
	// problems has why items are not current, by origin.
	problems map[string]error
}

func (f *filling) run(ctx context.Context) (err error) {
	if f.listing, err = f.source.list(ctx, f.Progress); err != nil {
		return err
	}
	f.problems = maps.Clone(f.listing.unlisted)
	if err := f.device.clearDrafts(); err != nil {
		return err
	}
	if err := f.journal.put(f.stock.corrections...); err != nil {
		return err
	}
	for err = errSmallerLimit; errors.Is(err, errSmallerLimit); {
		err = f.pass(ctx)
	}
	if err != nil {
		return err
	}
	f.summarise()
	if err := f.journal.tidy(); err != nil && !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return f.stock.writeIndex(ctx, f.journal.Record)
}

func (f *filling) pass(ctx context.Context) error {
	if err := f.remove(ctx, f.obsolete()); err != nil {
		return err
	}
	if err := f.removeFolders(); err != nil {
		return err
	}
	claims, err := f.claims(ctx)
	if err != nil {
		return err
	}
	var victims []holding
	var wanted []*item
	for _, c := range claims {
		if c.verdict == evicted {
			victims = append(victims, f.holding(c.item))
		}
		if c.verdict != granted {
			f.problems[c.origin] = syscall.ENOSPC
		} else if !c.current {
			wanted = append(wanted, c.item)
		}
	}
	if err := f.remove(ctx, victims); err != nil {
		return err
	}
	return newWriter(f).writeAll(ctx, wanted)
}

// layout says how the device holds a file of some size.
func (f *filling) layout(size int64) (record.Kind, []span) {
	limit := cmp.Or(f.journal.MaxFile, f.device.maxFile)
	if limit == 0 || size <= limit {
		return record.File, []span{{0, size}}
	}
	var spans []span
	part := min(maxPart, limit/content.ChunkSize*content.ChunkSize)
	for offset := int64(0); offset < size; offset += part {
		spans = append(spans, span{offset, min(part, size-offset)})
	}
	return record.Part, spans
}

func (f *filling) holding(it *item) holding {
	kind, _ := f.layout(it.stamp.Size)
	return f.stock.holdings[slot{it.origin, kind}]
}

func (f *filling) isCurrent(it *item) bool {
	_, spans := f.layout(it.stamp.Size)
	return slices.EqualFunc(f.holding(it), spans, func(p *piece, s span) bool {
		return p.condition == intact && p.Base.Source == it.stamp && s == span{p.Offset, p.Base.Content.Size}
	})
}

// obsolete returns carry's own copies of what the volume no longer has in that form.
func (f *filling) obsolete() (holdings []holding) {
	for key, h := range f.stock.holdings {
		if it := f.listing.byOrigin[key.origin]; it != nil && !it.mode.IsDir() {
			if kind, _ := f.layout(it.stamp.Size); kind == key.kind {
				continue
			}
		}
		if h.ours() && !f.listing.hides(key.origin) {
			holdings = append(holdings, h)
		}
	}
	return holdings
}

// claims decides which items get room. A file that is not carry's to change
// makes no claim, and a foreign one makes an empty claim to be compared.
func (f *filling) claims(ctx context.Context) ([]*claim, error) {
	rules, err := control.Hoard(ctx, f.Mount, control.HoardChange{})
	if err != nil {
		return nil, err
	}
	free, gauge, err := f.device.usable()
	if err != nil {
		return nil, err
	}
	blocked := map[string]bool{}
	for _, p := range f.stock.added {
		blocked[p.Origin] = true
	}
	made := map[string]bool{}
	for _, e := range f.journal.Entries {
		made[e.Origin] = made[e.Origin] || e.Kind == record.Folder
	}
	hoard, folders := newPriorities(rules), map[string]*claim{}
	var claims []*claim
	for _, it := range f.listing.items {
		c := &claim{item: it, priority: hoard.of(path.Join(f.Folder, it.origin))}
		switch h := f.holding(it); {
		case it.mode.IsDir():
			if folders[it.origin] = c; !made[it.origin] {
				c.wants = gauge.file(it.origin, 1)
			}
		case h.any(edited) || h.any(obstructed) || len(h) == 0 && blocked[it.origin]:
			continue
		case !h.ours():
			c.current = f.isCurrent(it)
		default:
			c.current, c.wants = f.isCurrent(it), gauge.file(it.origin, it.stamp.Size)
			if len(h) > 0 {
				c.wants = gauge.blocks(it.stamp.Size)
			}
			for _, p := range h {
				if p.condition == intact {
					c.has += gauge.blocks(p.Base.Content.Size)
				}
			}
		}
		// A folder is as important as anything in it.
		for up := folders[path.Dir(it.origin)]; up != nil && up.priority < c.priority; up = folders[path.Dir(up.origin)] {
			up.priority = c.priority
		}
		claims = append(claims, c)
	}
	ration(claims, free)
	for _, c := range claims {
		if up := folders[path.Dir(c.origin)]; up != nil && up.verdict == refused && c.verdict == granted && !c.current {
			c.verdict = refused
		}
	}
	return claims, nil
}

// note returns an error that ends the visit, and else keeps it for the report.
func (f *filling) note(ctx context.Context, origin string, err error) error {
	switch {
	case err == nil || errors.Is(err, errChanged):
		return nil
	case f.isFatal(ctx, err):
		return cmp.Or(ctx.Err(), err)
	}
	f.problems[origin] = err
	return nil
}

func (f *filling) summarise() {
	r := &f.report
	r.Skipped = f.listing.skipped
	for _, it := range f.listing.items {
		if !it.mode.IsDir() && f.isCurrent(it) {
			r.Files, r.Bytes = r.Files+1, r.Bytes+it.stamp.Size
			if f.holding(it)[0].Path != it.origin {
				r.Renamed++
			}
		}
	}
	for _, origin := range slices.Sorted(maps.Keys(f.problems)) {
		err := f.problems[origin]
		if _, mounts := errors.AsType[sourceError](err); mounts || !isErrno(err, syscall.ENOSPC, syscall.EDQUOT) {
			r.Failed = append(r.Failed, failure(origin, err))
		} else if it := f.listing.byOrigin[origin]; it != nil && !it.mode.IsDir() {
			r.NoRoom = append(r.NoRoom, origin)
		}
	}
	for key, h := range f.stock.holdings {
		it := f.listing.byOrigin[key.origin]
		for _, p := range h {
			switch {
			case p.Foreign && it == nil:
			case p.condition == edited:
				r.Kept = append(r.Kept, Kept{p.Path, Edited})
			case p.condition == obstructed || p.Foreign && !f.isCurrent(it):
				r.Kept = append(r.Kept, Kept{p.Path, Foreign})
			}
		}
	}
	for _, p := range f.stock.added {
		r.Kept = append(r.Kept, Kept{p.Path, Added})
	}
	slices.SortFunc(r.Kept, func(a, b Kept) int { return strings.Compare(a.Path, b.Path) })
}
