// Package outbox owns the operations that the home has not ordered yet. It stores
// them, cancels those that later ones undo, keeps their content in the cache, and
// decides which may go next: to the home, a VA or a peer. It knows what an
// operation does to the tree only as the view forecasts it, and uses no network.
package outbox

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// firstNumber leaves room for entries to be put in front.
const firstNumber = 1 << 40

// An Outbox is safe for concurrent use. Only the view adds and removes entries,
// under its own lock. A function that is passed in may not call the Outbox or the view.
type Outbox struct {
	// Settling is raised when DebtsToSettle may have more to list, and when the home has refused an entry.
	Settling wake.Signal

	store  kv.Store
	cache  *cache.Cache
	author *Author
	moved  *wake.Signal

	mu   sync.Mutex
	last uint64
	index
	seal seal
	ties ties
	// jam is nil unless some entry waits while others pass, and until it is next needed.
	jam *jam
	// terms is nil while there is no connection.
	terms *Terms
	burst burst
	// slices counts those that have been made, and bulksTurn says that the last went to the oldest content.
	slices    uint64
	bulksTurn bool
	// streamed has chunks that no operation names yet.
	streamed []content.Ref
	// furthest is the highest number that a peer's cursor has passed, and rewinds
	// counts the entries that have since become free to travel from before it.
	furthest, rewinds uint64
}

// Open reads the outbox in store, and pins its content. Nothing in it is held any
// more: a crash publishes what was saved. It raises moved whenever work has moved on.
func Open(store kv.Store, blocks *cache.Cache, author *Author, moved *wake.Signal) (*Outbox, error) {
	o := &Outbox{store: store, cache: blocks, author: author, moved: moved, index: newIndex()}
	entries, errEntries := readEntries(store, table.Pending)
	unsure, errUnsure := readMarks(store, table.Unsure)
	carried, errCarried := readMarks(store, table.Carried)
	if err := errors.Join(errEntries, errUnsure, errCarried, o.seal.read(store), o.ties.read(store)); err != nil {
		return nil, err
	}
	lastTied, _, _ := o.ties.Max()
	o.last = max(firstNumber, o.seal.mark, lastTied)
	for _, e := range entries {
		e.source, e.carried = o.sourceOf(e.op, unsure[e.op.ID]), carried[e.op.ID]
		e.sealed = e.source != thisHost || o.seal.covers(e.number)
		o.last = max(o.last, e.number)
		o.pin(e, pinChanged)
		o.insert(e)
		o.owe(e)
		delete(carried, e.op.ID)
	}
	var stale kv.Batch
	for op := range carried {
		stale.Delete(carriedKey(op))
	}
	// It only saves space, so a full disk must not stop the mount.
	_ = o.write(&stale)
	return o, o.readDebts()
}

func readEntries(store kv.Store, from byte) (entries []*Entry, err error) {
	var failed error
	err = store.Scan(table.Key(from), kv.End(table.Key(from)), func(key, value []byte) bool {
		path, ok := pathAfterNumber(key)
		ops, err := volume.DecodeOps(value)
		if !ok || err != nil || len(ops) != 1 {
			failed = fmt.Errorf("the pending change to %q: %w", path, kv.ErrDamaged)
			return false
		}
		number := binary.BigEndian.Uint64(key[1:])
		entries = append(entries, &Entry{op: ops[0], path: path, number: number, since: number, state: queued})
		return true
	})
	return entries, errors.Join(err, failed)
}

// readMarks returns the operations that are the keys of a table.
func readMarks(store kv.Store, marks byte) (map[volume.ID]bool, error) {
	marked := map[volume.ID]bool{}
	err := store.Scan(table.Key(marks), kv.End(table.Key(marks)), func(key, _ []byte) bool {
		marked[volume.IDFromKey(key[1:])] = true
		return true
	})
	return marked, err
}

func (o *Outbox) sourceOf(op *volume.Op, unsure bool) source {
	switch {
	case unsure:
		return unsureHost
	case o.author.Wrote(op.ID):
		return thisHost
	}
	return otherHost
}

// adopted reports whether an entry is another host's work, which keeps its order.
func (o *Outbox) adopted(e *Entry) bool {
	return e.sealed && (e.source == otherHost || e.source == unsureHost && !o.author.Wrote(e.op.ID))
}

// owe has the cache hold room for an entry's result: a record about as large as the operation, and a name.
func (o *Outbox) owe(e *Entry) {
	const heads = 256
	e.owed = int64(len(volume.EncodeOps(e.op)) + len(e.op.To.Name) + heads)
	o.cache.Owe(e.owed)
}

func (o *Outbox) write(b *kv.Batch) error {
	if len(b.Changes) == 0 {
		return nil
	}
	return o.store.Write(b)
}

// update makes a change to an entry that may move it to other lists. It passes over one that has left.
func (o *Outbox) update(e *Entry, change func()) {
	if !o.has(e) {
		return
	}
	was := *e
	o.list(e, -1)
	change()
	leavesJam := e.behind != nil && !e.awaitsCommit()
	if leavesJam {
		e.behind = nil
	}
	o.list(e, +1)
	if leavesJam || was.state != e.state && (was.behind == e || was.mayJamOthers() || e.mayJamOthers()) {
		o.dissolveJam()
	}
	if e.debt == nil && !was.mayTravel(false) && e.mayTravel(false) {
		o.noteTraveller(e)
	}
}

func (o *Outbox) setState(e *Entry, s state) { o.update(e, func() { e.state = s }) }
