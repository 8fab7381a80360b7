package seglog

import (
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/index"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

const (
	// checkpointDebt is the debt at which a checkpoint starts. Writers wait at
	// twice as much, which bounds memory and the tail that Open replays.
	checkpointDebt = 16 << 20
	// A record's debt is its weight in the index plus this fraction of its size.
	sizePerDebt = 32
)

// The intake gives batches to the log and to the index in the same order.
type intake struct {
	writer  *segment.Writer
	catalog *segment.Catalog
	index   *index.Index
	due     chan struct{} // asks for a checkpoint

	mu     sync.Mutex
	repaid sync.Cond
	debt   int64 // since the last checkpoint began
	closed bool
}

func newIntake(w *segment.Writer, catalog *segment.Catalog, x *index.Index) *intake {
	in := &intake{writer: w, catalog: catalog, index: x, due: make(chan struct{}, 1)}
	in.repaid.L = &in.mu
	return in
}

func (in *intake) write(b *kv.Batch) error {
	if len(b.Changes) == 0 {
		return nil
	}
	batch, err := record.Encode(b.Changes)
	if err != nil {
		return err
	}
	defer batch.Release()
	in.mu.Lock()
	defer in.mu.Unlock()
	for in.debt >= 2*checkpointDebt && !in.closed {
		in.repaid.Wait()
	}
	return in.append(batch, claimOf(b))
}

func claimOf(b *kv.Batch) segment.Claim {
	var has [kv.Delete + 1]bool
	for _, c := range b.Changes {
		has[c.Action] = true
	}
	switch {
	case b.Need == kv.Promised:
		return segment.Promised
	case b.Need == kv.Removal:
		return segment.Removing
	case !has[kv.Put] && !has[kv.PutBlob]:
		return segment.Deleting
	case b.Need == kv.Urgent || has[kv.Delete] && !has[kv.PutBlob]:
		return segment.Tidying
	}
	return segment.Ordinary
}

// move writes the cleaner's copies, but for keys written since the index was
// last frozen. It returns the changes that it made.
func (in *intake) move(copies []kv.Change) ([]kv.Change, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	var changes []kv.Change
	for _, c := range copies {
		if !in.index.Changed(&record.Record{Key: c.Key}) {
			changes = append(changes, c)
		}
	}
	if len(changes) == 0 {
		return nil, nil
	}
	batch, err := record.Encode(changes)
	if err != nil {
		return nil, err
	}
	defer batch.Release()
	return changes, in.append(batch, segment.Cleaning)
}

func (in *intake) append(batch *record.Batch, claim segment.Claim) error {
	if in.closed {
		return ErrClosed
	}
	if err := in.writer.Append(batch, claim); err != nil {
		return err
	}
	in.admit(batch.Records)
	return nil
}

// admit shows readers records that are in the log.
func (in *intake) admit(records []*record.Record) {
	for _, rec := range records {
		in.debt += index.Weight(rec) + rec.Size()/sizePerDebt
		if rec.HasValue() {
			in.catalog.AddLive(rec.Segment, rec.Size())
		}
	}
	in.index.Apply(records, func(old *record.Record) { in.catalog.AddLive(old.Segment, -old.Size()) })
	if in.debt >= checkpointDebt {
		in.askForCheckpoint()
	}
}

func (in *intake) askForCheckpoint() {
	select {
	case in.due <- struct{}{}:
	default:
	}
}

// A cut is the state of the log at the moment when the index was frozen.
type cut struct {
	position record.Position
	segments []segment.Info
}

func (in *intake) freeze() *cut {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.index.Freeze()
	return &cut{in.writer.Position(), in.catalog.All()}
}

// repay notes that a checkpoint has begun. Writers go on even if it fails, since
// their writes may be what makes room.
func (in *intake) repay() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.debt = 0
	select {
	case <-in.due:
	default:
	}
	in.repaid.Broadcast()
}

func (in *intake) checkpointIsDue() bool {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.debt >= checkpointDebt
}

func (in *intake) close() {
	in.mu.Lock()
	defer in.mu.Unlock()
	in.closed = true
	in.repaid.Broadcast()
}
