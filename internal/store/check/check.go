// Package check is what the checks of a server, a cache, a VA and a backup
// share: how they report, how they find damaged blocks and the files that those
// belong to, and how they ask for a sound copy. It knows no one's tables.
package check

import (
	"context"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// Counts say how much has been read.
type Counts struct {
	Records int64 `json:"records"`
	Blocks  int64 `json:"blocks"`
	Bytes   int64 `json:"bytes"`
}

// A Finding is one thing that is damaged.
type Finding struct {
	Volume string `json:"volume,omitempty"`
	// Path is the file's in its volume. It is empty for damage that belongs to none.
	Path string `json:"path,omitempty"`
	// Version is the sequence number of an earlier version, or zero for the present one.
	Version  uint64 `json:"version,omitempty"`
	Problem  string `json:"problem"`
	Repaired bool   `json:"repaired"`
}

// An Event is the counts so far, and perhaps a finding.
type Event struct {
	Counts
	Finding *Finding
}

// A Tally turns what a check does into events. It is safe for concurrent use.
type Tally struct {
	mu      sync.Mutex
	emit    func(Event) error
	counts  Counts
	emitted time.Time
	err     error
}

// NewTally calls emit for each finding, and now and then for progress, one call at a time.
func NewTally(emit func(Event) error) *Tally { return &Tally{emit: emit} }

// Add counts what has been read.
func (t *Tally) Add(more Counts) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.counts = Counts{t.counts.Records + more.Records, t.counts.Blocks + more.Blocks, t.counts.Bytes + more.Bytes}
	if time.Since(t.emitted) > 200*time.Millisecond {
		t.send(nil)
	}
}

// Found reports damage.
func (t *Tally) Found(f Finding) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.send(&f)
}

// Finish emits the last counts. It fails if any event was not taken.
func (t *Tally) Finish() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.send(nil)
	return t.err
}

func (t *Tally) send(f *Finding) {
	if t.err == nil {
		t.err, t.emitted = t.emit(Event{t.counts, f}), time.Now()
	}
}

// A File is a version whose blocks may be damaged, with all that helps to find them elsewhere.
type File struct {
	Volume  string
	Path    string
	Content content.Ref
	// SHA1 is zero if unknown.
	SHA1 content.SHA1
}

// A Need is a block of a file.
type Need struct {
	File
	Block content.Piece
}

// A Supplier returns what may be the block, or nil. Its caller checks the hash.
type Supplier func(context.Context, Need) []byte

// Suppliers are asked in order.
type Suppliers []Supplier

// Get returns the first copy that matches its hash, or nil.
func (all Suppliers) Get(ctx context.Context, need Need) []byte {
	for _, supply := range all {
		if block := supply(ctx, need); block != nil && need.Block.Matches(block) {
			return block
		}
	}
	return nil
}
