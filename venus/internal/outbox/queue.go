// Package outbox is the log of this host's operations that the home has not
// ordered yet. It stores them, and cancels those that later ones undo. It does
// not know what they do to the tree.
package outbox

import (
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// firstNumber leaves room for entries to be put in front.
const firstNumber = 1 << 40

// An Entry is one pending operation.
type Entry struct {
	Op *volume.Op
	// Path says where the operation happened. It is stored in the key, so that
	// a damaged entry can still be named.
	Path string
	// Held keeps a file's save on this host until its last writer is done.
	Held bool
	// Unsaved marks a held creation that no close has saved yet. It is not on disk.
	Unsaved bool
	// Clean says that the operation is expected to apply exactly as meant.
	Clean bool
	// Deletes says that it is expected to take some node's last name.
	Deletes bool
	// Touched lists the nodes that the operation is expected to change.
	Touched []volume.ID
	// Blocks is the new content, pinned in the cache, each recipe after its pieces.
	Blocks []content.Piece
	// Sealed says that the home may have seen the operation, so it cannot be rewritten.
	Sealed bool
	// Carried says that a VA has the operation, for a volume whose home is a server.
	Carried bool
	// Unsure marks another host's operation that the home may have ordered long
	// ago. It is delivered but not shown, since what it did may have been replaced.
	Unsure bool
	Progress

	number uint64
	// since is the number of the oldest work that the entry stands for.
	since      uint64
	prev, next *Entry
}

// Progress is how far an entry has got on the present connection.
type Progress struct {
	// Placed says that it has been decided where the content goes, and Kept that it stays here.
	Placed, Kept bool
	// Lacks says that some content may be on another host alone, and Sought that this has been seen to.
	Lacks, Sought bool
	// Doubted says that it has once been sought in vain with no host to wait for.
	Doubted bool
	// Elsewhere says why it could not be had, at the last attempt.
	Elsewhere error
	// Jammed says that the entry lacks content, or must stay behind one that does.
	Jammed  bool
	Started bool
	// Stored counts the leading Blocks that the home has.
	Stored int
	// Thorough says that the home lacked content, so Blocks now has all there is.
	Thorough bool
	// Damaged says that some content is neither at the home nor readable here.
	Damaged bool
	// Committed is a sequence number by which the home has ordered the operation.
	Committed uint64
}

func (e *Entry) key() []byte {
	const longestHint = 512
	key := binary.BigEndian.AppendUint64(table.Key(table.Pending), e.number)
	return append(key, e.Path[max(0, len(e.Path)-longestHint):]...)
}

// PathInKey returns the path in the key of an entry, if key is one.
func PathInKey(key []byte) (string, bool) {
	const head = 1 + 8
	if len(key) < head || key[0] != table.Pending {
		return "", false
	}
	return string(key[head:]), true
}

// A Queue holds entries in order. It is not safe for concurrent use.
type Queue struct {
	store  kv.Store
	origin *volume.Origin
	ring   Entry
	last   uint64
	sealed uint64
	byOp   map[volume.ID]*Entry
	// byNode lists, in order, the entries that name a node itself.
	byNode map[volume.ID][]*Entry
	// inDir counts the entries that change a folder's names.
	inDir map[volume.ID]int
	// vacating lists, in order, the entries that take a name away.
	vacating map[volume.Link][]*Entry
}

// Open reads the queue in store. Nothing in it is held any more: a crash
// publishes what was saved.
func Open(store kv.Store, origin *volume.Origin) (*Queue, error) {
	q := &Queue{
		store: store, origin: origin, last: firstNumber,
		byOp: map[volume.ID]*Entry{}, byNode: map[volume.ID][]*Entry{}, inDir: map[volume.ID]int{},
		vacating: map[volume.Link][]*Entry{},
	}
	q.ring.prev, q.ring.next = &q.ring, &q.ring
	sealed, err := store.Get(table.Key(table.Sealed))
	if len(sealed) == 8 {
		q.sealed = binary.BigEndian.Uint64(sealed)
	} else if !errors.Is(err, kv.ErrNotFound) {
		return nil, errors.Join(err, kv.ErrDamaged)
	}
	var failed error
	err = store.Scan(table.Key(table.Pending), kv.End(table.Key(table.Pending)), func(key, value []byte) bool {
		path, ok := PathInKey(key)
		ops, err := volume.DecodeOps(value)
		if !ok || err != nil || len(ops) != 1 {
			failed = fmt.Errorf("the pending change to %q: %w", path, kv.ErrDamaged)
			return false
		}
		q.last = binary.BigEndian.Uint64(key[1:])
		q.insert(&Entry{Op: ops[0], Path: path, Sealed: q.last <= q.sealed, number: q.last, since: q.last}, q.ring.prev)
		return true
	})
	q.last = max(q.last, q.sealed)
	return q, errors.Join(err, failed, q.loadUnsure())
}

func unsureKey(op volume.ID) []byte { return op.AppendKey(table.Key(table.Unsure)) }

func (q *Queue) loadUnsure() error {
	return q.store.Scan(table.Key(table.Unsure), kv.End(table.Key(table.Unsure)), func(key, _ []byte) bool {
		if e := q.Find(volume.IDFromKey(key[1:])); e != nil {
			e.Unsure = true
		}
		return true
	})
}

// Len counts the entries.
func (q *Queue) Len() int { return len(q.byOp) }

// All lists the entries in order. The loop may remove the one that it is at.
func (q *Queue) All() iter.Seq[*Entry] {
	return func(yield func(*Entry) bool) {
		for e := q.ring.next; e != &q.ring; {
			next := e.next
			if !yield(e) {
				return
			}
			e = next
		}
	}
}

// Find returns the entry of an operation, or nil.
func (q *Queue) Find(op volume.ID) *Entry { return q.byOp[op] }

// Has reports whether e is still in the queue.
func (q *Queue) Has(e *Entry) bool { return q.byOp[e.Op.ID] == e }

// About lists, in order, the entries that name a node.
func (q *Queue) About(node volume.ID) []*Entry { return q.byNode[node] }

// Mark stands for all the work so far.
func (q *Queue) Mark() uint64 { return q.last }

// Before reports whether e stands for any work up to a mark.
func (e *Entry) Before(mark uint64) bool { return e.since <= mark }

func (q *Queue) insert(e, after *Entry) {
	e.prev, e.next = after, after.next
	e.prev.next, e.next.prev = e, e
	q.byOp[e.Op.ID] = e
	q.index(e, +1, func(list []*Entry) []*Entry {
		at := len(list)
		for at > 0 && list[at-1].number > e.number {
			at--
		}
		if at > 0 && list[at-1] == e {
			return list
		}
		return slices.Insert(list, at, e)
	})
}

func (q *Queue) unlink(e *Entry) {
	e.prev.next, e.next.prev = e.next, e.prev
	delete(q.byOp, e.Op.ID)
	q.index(e, -1, func(list []*Entry) []*Entry {
		return slices.DeleteFunc(list, func(other *Entry) bool { return other == e })
	})
}

func (q *Queue) index(e *Entry, by int, change func([]*Entry) []*Entry) {
	for _, op := range e.Op.Steps() {
		for _, id := range named(op) {
			if q.byNode[id] = change(q.byNode[id]); len(q.byNode[id]) == 0 {
				delete(q.byNode, id)
			}
		}
		for _, l := range vacated(op) {
			q.vacating[l] = change(q.vacating[l])
			if len(q.vacating[l]) == 0 {
				delete(q.vacating, l)
			}
		}
		for _, dir := range [...]volume.ID{op.From.Dir, op.To.Dir} {
			if op.Kind == volume.OpUpdate {
				break
			}
			if q.inDir[dir] += by; q.inDir[dir] == 0 {
				delete(q.inDir, dir)
			}
		}
	}
}

func named(op *volume.Op) []volume.ID {
	if op.Other.Node.IsZero() {
		return []volume.ID{op.Node}
	}
	return []volume.ID{op.Node, op.Other.Node}
}

// vacated returns the names that op takes from their nodes.
func vacated(op *volume.Op) []volume.Link {
	switch {
	case op.Kind == volume.OpRename && !op.Other.Node.IsZero():
		return []volume.Link{op.From, op.To}
	case op.Kind == volume.OpRename || op.Kind == volume.OpRemove:
		return []volume.Link{op.From}
	}
	return nil
}

// Predecessor returns the node from which pending work, or op itself, takes the
// name that op gives, or zero. It passes over those of which the home may never hear.
func (q *Queue) Predecessor(op *volume.Op) volume.ID {
	known := func(id volume.ID) bool { return !id.IsZero() && !q.unborn(id, q.byNode[id]) }
	if known(op.Other.Node) {
		return op.Other.Node
	}
	// Each save that is still pending adds an entry, and only the last few can matter.
	const most = 16
	list := q.vacating[op.To]
	for _, e := range slices.Backward(list[max(0, len(list)-most):]) {
		id := e.Op.Node
		if e.Op.From != op.To {
			id = e.Op.Other.Node
		}
		if !e.Unsure && known(id) {
			return id
		}
	}
	return volume.ID{}
}

// Seal records, not yet durably, that entries are about to be sent.
func (q *Queue) Seal(entries []*Entry) error {
	last := q.sealed
	for _, e := range entries {
		e.Sealed, last = true, max(last, e.number)
	}
	if last == q.sealed {
		return nil
	}
	var b kv.Batch
	b.Put(table.Key(table.Sealed), binary.BigEndian.AppendUint64(nil, last))
	err := q.store.Write(&b)
	if err == nil {
		q.sealed = last
	}
	return err
}
