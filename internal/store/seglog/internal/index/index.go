// Package index maps keys to records. It is three layers: recent changes in
// memory, older ones that wait to be stored, and a bbolt file. All of it can be
// rebuilt from the log, which it never reads itself.
package index

import (
	"bytes"
	"errors"
	"log/slog"
	"sync"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// ErrDamaged says that the index must be rebuilt.
var ErrDamaged = errors.New("the index is damaged")

// A memtable holds the newest record of each key, including deletions.
type memtable = btree.BTreeG[*record.Record]

func newMemtable() *memtable {
	less := func(a, b *record.Record) bool { return bytes.Compare(a.Key, b.Key) < 0 }
	return btree.NewBTreeGOptions(less, btree.Options{NoLocks: true})
}

// Weight estimates the memory that a record takes in the index.
func Weight(rec *record.Record) int64 { return int64(128 + len(rec.Key) + len(rec.Value)) }

// An Index takes any number of readers and writers. Its upkeep (Freeze, Settle,
// Store, Rebuild and Close) is for one goroutine at a time.
type Index struct {
	path   string
	log    record.LogID
	logger *slog.Logger

	copying sync.Mutex // lets a reader take a copy of active

	mu sync.RWMutex
	layers
	unusable bool // it awaits a rebuild
	rebuilds int
}

// Each layer hides those after it. Only active is changed in place.
type layers struct {
	active  *memtable
	frozen  *memtable // on its way to settled
	settled *memtable // accounted for by the checkpoint table, but not in the file
	file    *file     // nil if settled holds everything
}

func (l *layers) memtables() [3]*memtable { return [3]*memtable{l.active, l.frozen, l.settled} }

// Open opens the index at path, or one in memory if path is empty. Unless its
// Stamp suits the log, the caller must Rebuild it.
func Open(path string, log record.LogID, logger *slog.Logger) (*Index, error) {
	x := &Index{path: path, log: log, logger: logger}
	x.active, x.frozen, x.settled = newMemtable(), newMemtable(), newMemtable()
	if err := x.openFile(); err != nil {
		return nil, err
	}
	return x, nil
}

// Apply adds a batch, and reports the values that it hides among those written
// since the last Freeze.
func (x *Index) Apply(batch []*record.Record, hidden func(*record.Record)) {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, rec := range batch {
		if old, ok := x.active.Set(rec); ok && old.HasValue() {
			hidden(old)
		}
	}
}

// Changed reports whether a record's key was written since the last Freeze.
func (x *Index) Changed(rec *record.Record) bool {
	x.mu.RLock()
	defer x.mu.RUnlock()
	_, ok := x.active.Get(rec)
	return ok
}

// Rebuilds counts the rebuilds, so that many who meet one fault ask for one.
func (x *Index) Rebuilds() int {
	x.mu.RLock()
	defer x.mu.RUnlock()
	return x.rebuilds
}

// Get returns the record that gives key its value. The caller owns its Value.
func (x *Index) Get(key []byte) (rec record.Record, found bool, err error) {
	newest, c, err := x.inMemory(key)
	switch {
	case newest != nil:
		rec, found = *newest, newest.HasValue()
	case c != nil:
		defer c.close()
		rec, found, err = c.find(key)
	}
	rec.Value = bytes.Clone(rec.Value)
	return rec, found, err
}

// inMemory returns key's newest record, or else a cursor on the file.
func (x *Index) inMemory(key []byte) (*record.Record, *cursor, error) {
	probe := &record.Record{Key: key}
	x.mu.RLock()
	defer x.mu.RUnlock()
	if x.unusable {
		return nil, nil, ErrDamaged
	}
	for _, table := range x.memtables() {
		if rec, ok := table.Get(probe); ok {
			return rec, nil, nil
		}
	}
	if x.file == nil {
		return nil, nil, nil
	}
	return nil, x.file.cursor(), nil
}
