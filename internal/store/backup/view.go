package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"sort"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// cachedRuns bounds the runs of pages that a View keeps decoded. Each has about keysPerPage records.
const cachedRuns = 256

// A View is a backup as a kv.Store that cannot be written. It is safe for concurrent use, while
// nothing else uses the folder.
type View struct {
	// runs has the records that are in the order of their keys, and firsts the first key of each run.
	runs   [][]content.Ref
	firsts [][]byte
	// late has the records that the server listed after those, sorted.
	late []Record

	mu     sync.Mutex
	folder *Folder
	cache  *simplelru.LRU[int, []Record]
}

// View reads all of a backup's pages once, and so fails if any is damaged.
func (f *Folder) View(ctx context.Context, b *Backup) (*View, error) {
	v := &View{folder: f}
	v.cache, _ = simplelru.NewLRU[int, []Record](cachedRuns, nil) // fails only for a size of zero
	var last []byte
	for _, run := range runsOf(b.pages) {
		records, err := v.decode(run)
		if err = errors.Join(err, context.Cause(ctx)); err != nil {
			return nil, fmt.Errorf("backup %d: %w", b.Number, err)
		}
		if len(records) > 0 && bytes.Compare(records[0].Key, last) > 0 && slices.IsSortedFunc(records, byKey) {
			v.runs, v.firsts = append(v.runs, run), append(v.firsts, records[0].Key)
			last = records[len(records)-1].Key
		} else {
			v.late = append(v.late, records...)
		}
	}
	slices.SortFunc(v.late, byKey)
	return v, nil
}

func byKey(a, b Record) int { return bytes.Compare(a.Key, b.Key) }

func (v *View) decode(run []content.Ref) (records []Record, err error) {
	err = v.folder.records(run, func(r Record) error {
		records = append(records, r)
		return nil
	})
	return records, err
}

func (v *View) run(i int) ([]Record, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if records, ok := v.cache.Get(i); ok {
		return records, nil
	}
	records, err := v.decode(v.runs[i])
	if err != nil {
		return nil, err
	}
	v.cache.Add(i, records)
	return records, nil
}

// within returns the part of some sorted records that is in [from, to).
func within(records []Record, from, to []byte) []Record {
	start, _ := slices.BinarySearchFunc(records, Record{Key: from}, byKey)
	end, _ := slices.BinarySearchFunc(records, Record{Key: to}, byKey)
	return records[start:max(start, end)]
}

// scan merges the runs with the late records.
func (v *View) scan(from, to []byte, visit func(Record) bool) error {
	late := within(v.late, from, to)
	after := sort.Search(len(v.firsts), func(i int) bool { return bytes.Compare(v.firsts[i], from) > 0 })
	for i := max(0, after-1); i < len(v.runs) && bytes.Compare(v.firsts[i], to) < 0; i++ {
		records, err := v.run(i)
		if err != nil {
			return err
		}
		for records = within(records, from, to); len(records) > 0; {
			next := &records
			if len(late) > 0 && byKey(late[0], records[0]) < 0 {
				next = &late
			}
			if !visit((*next)[0]) {
				return nil
			}
			*next = (*next)[1:]
		}
	}
	for len(late) > 0 && visit(late[0]) {
		late = late[1:]
	}
	return nil
}

// Scan implements kv.Store.
func (v *View) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	return v.scan(from, to, func(r Record) bool { return visit(r.Key, r.Value) })
}

// find returns a record with no Key if there is none.
func (v *View) find(key []byte) (found Record, err error) {
	err = v.scan(key, append(slices.Clip(key), 0), func(r Record) bool {
		found = r
		return false
	})
	return found, err
}

// Has implements kv.Store.
func (v *View) Has(key []byte) (bool, error) {
	r, err := v.find(key)
	return r.Key != nil, err
}

// Get implements kv.Store.
func (v *View) Get(key []byte) ([]byte, error) {
	switch r, err := v.find(key); {
	case err != nil:
		return nil, err
	case r.Key == nil:
		return nil, kv.ErrNotFound
	case r.IsBlob():
		return v.Block(r.Block)
	default:
		return slices.Clone(r.Value), nil
	}
}

// Block is Folder.Block, which also finds what only other backups have.
func (v *View) Block(ref content.Ref) ([]byte, error) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.folder.Block(ref)
}

// Write always fails.
func (v *View) Write(*kv.Batch) error { return errors.New("a backup cannot be changed") }

// Sync has nothing to do.
func (v *View) Sync() error { return nil }
