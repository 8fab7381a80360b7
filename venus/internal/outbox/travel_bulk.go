package outbox

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A VA has little room, so it needs to know which large entries can make way for other work.

func (e *Entry) isBulky() bool { return e.size > content.ChunkSize }

// mayPrecedeContent reports whether a VA may carry an entry's name without its content.
func (e *Entry) mayPrecedeContent() bool { return e.op.In == nil && e.op.Kind != volume.OpGroup }

// Passable lists, in order, the large entries that the VA lacks and that much smaller work waits behind, with
// their bytes. Such an entry's name may go to the VA before its content, and so lets that work go too.
func (o *Outbox) Passable() (bulk []*Entry, bytes int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	// smallest is the size of the smallest work so far, which waits for the entry in hand.
	smallest := o.unrecorded.bytes
	if smallest <= content.ChunkSize {
		return nil, 0
	}
	waits := func(e *Entry) {
		if e.size < smallest && !o.finishesBulk(e) {
			smallest = e.size
		}
	}
	tiedFrom := o.last + 1
	o.uncarried.Reverse(func(_ uint64, e *Entry) bool {
		if !e.awaitsCommit() || o.awaitsBuild(e) {
			return true
		}
		// Work that is tied to the entry waits for it too, even if it came before.
		if t := o.ties.around(e.number); t.first < t.last && t.last < tiedFrom {
			tiedFrom = t.first
			o.uncarried.Ascend(t.first, func(number uint64, tied *Entry) bool {
				if number < e.number {
					waits(tied)
				}
				return number < e.number
			})
		}
		large := e.isBulky() && e.size/4 >= smallest
		if large && e.state != ready && e.mayPrecedeContent() {
			bulk, bytes = append(bulk, e), bytes+e.size
		}
		waits(e)
		// A claim is given up only after all the work that was done under it.
		return !e.op.Strict
	})
	slices.Reverse(bulk)
	return bulk, bytes
}

// finishesBulk reports whether an entry only renames a large pending file or sets its attributes.
// No host gains by getting that before the content.
func (o *Outbox) finishesBulk(e *Entry) bool {
	isLarge := func(other *Entry) bool { return other.isBulky() && !other.carried }
	return e.op.Kind != volume.OpRemove && !e.op.WritesContent() && slices.ContainsFunc(o.byNode[e.op.Node], isLarge)
}

// FirstTie returns, if the first entries that the VA lacks must go together,
// those of them that may precede their content, and the bytes of them all.
func (o *Outbox) FirstTie() (entries []*Entry, bytes int64) {
	o.mu.Lock()
	defer o.mu.Unlock()
	first := o.uncarried.from(0)
	if first == nil || o.tiedUpTo(first) == first.number {
		return nil, 0
	}
	last := o.tiedUpTo(first)
	o.uncarried.Scan(func(number uint64, e *Entry) bool {
		if number <= last {
			bytes += e.size
		}
		if number <= last && e.mayPrecedeContent() {
			entries = append(entries, e)
		}
		return number < last
	})
	return entries, bytes
}

// A Rewrite describes one of several pending versions of a large file, each of which replaces most of the last.
type Rewrite struct {
	// Replaced says that there is a newer one, and Last that no other file's work waits behind it for the VA.
	Replaced, Last bool
}

// Rewrites finds such versions among the entries that may precede their content.
func (o *Outbox) Rewrites() map[*Entry]Rewrite {
	o.mu.Lock()
	defer o.mu.Unlock()
	rewrites, writers := map[*Entry]Rewrite{}, map[content.Ref]*Entry{}
	o.entries.Scan(func(_ uint64, e *Entry) bool {
		if !e.isBulky() || !e.awaitsCommit() || !e.mayPrecedeContent() {
			return true
		}
		older := writers[o.olderThan(e)]
		if older == nil && e.op.Follows != nil {
			older = writers[e.op.Follows.Base.Content]
		}
		if older != nil && e.size >= older.size/2 {
			rewrites[older], rewrites[e] = Rewrite{Replaced: true}, Rewrite{Last: o.isLastForVA(e)}
		}
		writers[e.op.New.Content] = e
		return true
	})
	return rewrites
}

// isLastForVA reports whether an entry can stay behind alone.
func (o *Outbox) isLastForVA(e *Entry) bool {
	if t := o.ties.around(e.number); t.first < t.last {
		return false
	}
	for later := range o.uncarried.after(e.number) {
		if later.op.Node != e.op.Node {
			return false
		}
	}
	return true
}

// Gained pins what the cache has gained of some adopted entries' content, which has come after them on a VA.
func (o *Outbox) Gained(entries []*Entry) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range entries {
		if e.state == queued || e.lacksContent() {
			o.update(e, func() { o.pin(e, pinUnsent) })
		}
	}
}
