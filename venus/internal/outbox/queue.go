package outbox

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Progress says how far an entry has got.
type Progress struct {
	*Entry
	// Bytes is the size of the new content, and Sent how much of that has left.
	Bytes, Sent int64
	Urgent      bool
	// Moving says that some of it is on the link now.
	Moving bool
	// Blocked says why the entry needs more than its turn on the link, if it does.
	Blocked string
}

// A Queue describes the entries that the home is yet to get.
type Queue struct {
	// Front has the first of them, in the order in which their content goes.
	Front []Progress
	// Entries and Bytes count all of them.
	Entries int
	Bytes   int64
}

// Queue lists up to most entries. Its cost does not depend on how many more there are.
func (o *Outbox) Queue(most int) Queue {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.sortOutJam()
	chosen := map[*Entry]bool{}
	choose := func(list *ordered) {
		left := most
		list.Scan(func(_ uint64, e *Entry) bool {
			if e.owedAs == nil {
				chosen[e] = true
			}
			left--
			return left > 0
		})
	}
	choose(&o.urgent)
	choose(&o.owed.urgent)
	for s := range stateCount {
		if s != committed {
			choose(&o.byState[s])
			choose(&o.owed.byState[s])
		}
	}
	q := Queue{Entries: len(o.byOp) - o.stayingCount - o.byState[committed].Len(), Bytes: o.uncommittedBytes}
	q.Entries, q.Bytes = q.Entries+o.owed.count(), q.Bytes+o.owed.bytes
	for e := range chosen {
		q.Front = append(q.Front, e.progress())
	}
	slices.SortFunc(q.Front, func(a, b Progress) int {
		return cmp.Or(cmp.Compare(a.rank(), b.rank()), cmp.Compare(a.number, b.number))
	})
	q.Front = q.Front[:min(most, len(q.Front))]
	return q
}

// rank puts last what cannot go now, so that it never hides what is moving.
func (p Progress) rank() int {
	switch {
	case p.Blocked != "":
		return 2
	case p.Urgent:
		return 0
	}
	return 1
}

func (e *Entry) progress() Progress {
	p := Progress{Entry: e, Bytes: e.size, Urgent: e.urgent, Moving: e.attempt.handed > e.attempt.stored}
	for _, block := range e.blocks[:min(len(e.blocks), max(e.attempt.stored, e.attempt.handed))] {
		p.Sent += int64(block.BlockSize())
	}
	switch {
	case e.attempt.refusal != nil:
		p.Blocked = e.attempt.refusal.Error()
	case e.isHeld() && e.debt != nil:
		p.Blocked = "it has been replaced or deleted, and is being called off"
	case e.isHeld():
		p.Blocked = "a program has it open for writing"
	case e.state == damaged:
		p.Blocked = "it is damaged in the cache; write the file again, or delete it"
	case e.state == stranded:
		p.Blocked = fmt.Sprint(e.attempt.why)
	case e.state == seeking:
		p.Blocked = "its content is being fetched from another host"
	case e.behind != nil && e.behind != e && !e.hasUnsent():
		p.Blocked = "it depends on " + e.behind.path
	}
	return p
}

// First lets the entries that now name some nodes go before the others, and counts them.
func (o *Outbox) First(nodes []volume.ID) (marked int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, node := range nodes {
		for _, e := range slices.Concat(o.byNode[node], o.owed.byNode[node]) {
			if e.state != committed {
				o.update(e, func() { e.urgent = true })
				marked++
			}
		}
	}
	o.moved.Raise()
	return marked
}
