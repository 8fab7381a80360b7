package home

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

var errPutBack = fmt.Errorf("%w: its database has been put back to an earlier state", kv.ErrUnavailable)

// A tip is what this process knows of where a volume stands.
type tip struct {
	kept atomic.Pointer[retained]

	mu    sync.Mutex
	head  volume.Position
	moved chan struct{}
	// ended says why the Log is of no more use.
	ended error

	// asking makes callers share one question to the store, and guards the last one's start and result.
	asking sync.Mutex
	asked  time.Time
	answer error
}

func newTip(head volume.Position, kept *retained) *tip {
	t := &tip{head: head, moved: make(chan struct{})}
	t.kept.Store(kept)
	return t
}

// change wakes those who wait if edit reports that it has changed anything.
func (t *tip) change(edit func() bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if edit() {
		close(t.moved)
		t.moved = make(chan struct{})
	}
}

func (t *tip) advance(p volume.Position) {
	t.change(func() bool {
		later := p.Seq > t.head.Seq
		if later {
			t.head = p
		}
		return later
	})
}

func (t *tip) retain(kept *retained) {
	t.change(func() bool {
		later := kept.edition > t.kept.Load().edition
		if later {
			t.kept.Store(kept)
		}
		return later
	})
}

func (t *tip) end(why error) error {
	t.change(func() bool {
		first := t.ended == nil
		t.ended = why
		return first
	})
	return why
}

// Head returns the last durable position that this process knows, and a channel
// that is closed when there is news. Nothing past the head is ever shown to a client.
func (lg *Log) Head() (volume.Position, <-chan struct{}) {
	lg.tip.mu.Lock()
	defer lg.tip.mu.Unlock()
	return lg.tip.head, lg.tip.moved
}

// Err is not nil once the volume has been deleted, or has to be opened again.
func (lg *Log) Err() error {
	lg.tip.mu.Lock()
	defer lg.tip.mu.Unlock()
	return lg.tip.ended
}

// Refresh takes in all that other processes have done so far.
func (lg *Log) Refresh() error { return lg.RefreshSince(time.Now()) }

// RefreshSince takes in what they had done by a time.
func (lg *Log) RefreshSince(when time.Time) error {
	if err := lg.Err(); err != nil || lg.shared.Alone() {
		return err
	}
	t := lg.tip
	t.asking.Lock()
	defer t.asking.Unlock()
	if !t.asked.After(when) {
		t.asked = time.Now()
		_, t.answer = lg.catchUp(lg.tables)
	}
	return t.answer
}

// catchUp brings the tip to the head that is stored, and returns that.
func (lg *Log) catchUp(from tables) (volume.Position, error) {
	known, _ := lg.Head()
	edition := lg.retained().edition
	head, kept, err := from.readTip()
	if errors.Is(err, kv.ErrNotFound) {
		return head, lg.tip.end(ErrDeleted)
	} else if err != nil {
		return head, err
	}
	then := head
	if head.Seq > known.Seq {
		if then, err = from.position(known.Seq); err != nil {
			return head, err
		}
	}
	if then != known || kept.edition < edition {
		return head, lg.tip.end(errPutBack)
	}
	if head != known {
		// Whoever wrote the new entries may have failed to make them durable.
		if err := lg.store.Sync(); err != nil {
			return head, err
		}
	}
	lg.tip.advance(head)
	lg.tip.retain(kept)
	return head, nil
}

func (t tables) readTip() (volume.Position, *retained, error) {
	rows := kv.GetAll(t.store, [][]byte{t.key(tableHead), t.key(tableRetained)})
	if err := rows[0].Err; err != nil {
		return volume.Position{}, nil, fmt.Errorf("reading the volume's head: %w", err)
	}
	head, errHead := volume.DecodePosition(rows[0].Value)
	kept, errKept := decodeRetained(rows[1])
	return head, kept, errors.Join(errHead, errKept)
}

// reach fails unless the log has come as far as seq, here or in another process.
func (lg *Log) reach(seq uint64) error {
	if head, _ := lg.Head(); seq <= head.Seq {
		return nil
	} else if err := lg.Refresh(); err != nil {
		return err
	} else if head, _ := lg.Head(); seq > head.Seq {
		return ErrUnknownPosition
	}
	return nil
}
