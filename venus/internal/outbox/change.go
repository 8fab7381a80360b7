package outbox

import (
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Work is an operation that some home or another host has had already.
type Work struct {
	Op   *volume.Op
	Path string
	// Unsure says that the home may have ordered it long ago, and Carried that it has come with its content on a VA.
	Unsure, Carried bool
	// Tie, unless zero, is the same for the work that must leave together.
	Tie volume.ID
}

// Offer returns work that gives a home a version of a node again: as an edit
// of base, or if that is nil as a creation. It has the id of the operation that
// first wrote the version, so a home that has applied that ignores it.
func Offer(records volume.Records, n *volume.Node, base *volume.Version, by volume.Author) Work {
	op := &volume.Op{
		ID: n.Writer, Kind: volume.OpCreate, User: by.User, Host: by.Host, Time: volume.TimeOf(time.Now()),
		Node: n.ID, To: n.Links[0], New: n.Values(),
	}
	if base != nil {
		op.Kind, op.Set, op.Base = volume.OpUpdate, volume.SetContent|volume.SetMtime, *base
	}
	return Replay(records, op)
}

// Replay returns work that gives a home an operation again.
func Replay(records volume.Records, op *volume.Op) Work {
	w := Work{Op: op, Path: op.Steps()[0].To.Name}
	if n, _ := records.Node(op.Steps()[0].Node); n != nil {
		w.Path, _, _ = volume.Path(records, n)
	}
	return w
}

// A Retry is an operation that stands for the work of an entry that the home has refused.
type Retry struct {
	Refused *Entry
	Op      *volume.Op
}

// A Change is what the home, or other hosts, bring about in an outbox.
type Change struct {
	Gone []*Entry
	// Offers go before all entries, in their order. Adopted go after all, and so do Retries.
	Offers, Adopted []Work
	Retries         []Retry
}

// Apply makes a change. It adds its writes to b, and calls write to store that with whatever must happen at once.
// Work that is here already is passed over. The new entries have no forecast until the next call to Forecast.
func (o *Outbox) Apply(c Change, b *kv.Batch, write func() error) (Effect, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p, much := &plan{gone: c.Gone}, map[*Entry]extent{}
	number := uint64(firstNumber)
	if first := earlier(o.entries.from(0), o.owed.from(0)); first != nil {
		number = min(number, first.number)
	}
	for _, e := range slices.Backward(o.entriesFor(c.Offers)) {
		number--
		e.number, e.since = number, number
		p.added, much[e] = append(p.added, e), pinWhole
	}
	adopted := o.entriesFor(c.Adopted)
	for _, e := range adopted {
		o.append(p, e)
		o.takeBack(p, e.op.In)
		// The taker of a VA has pinned the blocks that came on it.
		if !e.carried {
			much[e] = pinChanged
		}
	}
	for _, r := range c.Retries {
		r.Op.ID = o.author.NextID()
		e := &Entry{op: r.Op, path: r.Refused.path, since: r.Refused.since, state: queued}
		o.append(p, e)
		much[e] = pinWhole
	}
	p.stage(b)
	o.tieArrivals(adopted, c.Adopted, b)
	if err := write(); err != nil {
		return Effect{}, err
	}
	for _, e := range p.added {
		o.pin(e, much[e])
		o.dissolveJam()
	}
	defer o.noteSettling()
	return o.carryOut(p), nil
}

func (o *Outbox) entriesFor(work []Work) (entries []*Entry) {
	seen := map[volume.ID]bool{}
	for _, w := range work {
		if o.byOp[w.Op.ID] != nil || seen[w.Op.ID] {
			continue
		}
		seen[w.Op.ID] = true
		entries = append(entries, &Entry{
			op: w.Op, path: w.Path, source: o.sourceOf(w.Op, w.Unsure), state: queued, sealed: true, carried: w.Carried,
		})
	}
	return entries
}

// Forecast asks again what each operation that is shown will do, in order.
// A held one that will not apply as meant is published, as Add would have done. What stays
// in a set is taken back if any of it gives way, and it then reports that all must be asked again.
func (o *Outbox) Forecast(predict func(*volume.Op) (Forecast, error)) (again bool, err error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	p := new(plan)
	for _, e := range o.entries.Values() {
		if e.Unsure() {
			continue
		}
		f, err := predict(e.op)
		if err != nil {
			return false, err
		}
		o.countForecast(e, -1)
		e.forecast = f
		o.countForecast(e, +1)
		if e.stay != Goes && f.GivesWay {
			o.takeBack(p, e.op.In)
		} else if e.awaitsRelease() && !f.Clean {
			p.published = append(p.published, e)
		}
	}
	effect, err := o.perform(p)
	o.cache.ReleaseAll(effect.Orphans)
	return len(p.gone) > 0 && err == nil, err
}

// ForecastOf returns the last forecast for an entry.
func (o *Outbox) ForecastOf(e *Entry) Forecast {
	o.mu.Lock()
	defer o.mu.Unlock()
	return e.forecast
}

// CommittedBy returns the first entries that the home is known to have ordered by a sequence number.
func (o *Outbox) CommittedBy(seq uint64) (entries []*Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for e := range o.byState[committed].all() {
		if e.attempt.committed > seq {
			break
		}
		entries = append(entries, e)
	}
	return entries
}
