package index

import (
	"bytes"
	"sync"

	"github.com/tidwall/btree"

	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// shortScan is how many keys a scan passes while it holds writers back. A
// longer one goes on in a copy, which costs writers a few allocations.
const shortScan = 64

var merges = sync.Pool{New: func() any { return new(merge) }}

// A merge reads all layers in step.
type merge struct {
	iterators [3]btree.IterG[*record.Record]
	heads     [4]*record.Record // each layer's next record; the file's is last
	cursor    *cursor
	stored    record.Record
	probe     record.Record
}

// Scan visits the records with values in [from, to), as of one moment. An empty
// to sets no limit. A record is valid only during the call.
func (x *Index) Scan(from, to []byte, visit func(*record.Record) bool) error {
	m := merges.Get().(*merge)
	x.mu.RLock()
	locked := true
	defer func() {
		if locked {
			x.mu.RUnlock()
		}
		m.close()
	}()
	if x.unusable {
		return ErrDamaged
	}
	if err := m.start(&x.layers, from, to); err != nil {
		return err
	}
	for passed := 0; ; passed++ {
		if passed == shortScan {
			if m.heads[0] != nil {
				x.copying.Lock()
				m.seek(0, x.active.Copy(), m.heads[0].Key)
				x.copying.Unlock()
			}
			x.mu.RUnlock()
			locked = false
		}
		rec := m.least()
		if rec == nil || !before(rec.Key, to) || rec.HasValue() && !visit(rec) {
			return nil
		}
		if err := m.pass(rec.Key, to); err != nil {
			return err
		}
	}
}

func (m *merge) start(l *layers, from, to []byte) error {
	for i, table := range l.memtables() {
		if table.Len() > 0 {
			m.seek(i, table, from)
		}
	}
	if l.file == nil {
		return nil
	}
	m.cursor = l.file.cursor()
	if err := m.cursor.seek(from); err != nil {
		return err
	}
	return m.readFile(to)
}

func (m *merge) seek(layer int, table *memtable, key []byte) {
	m.probe.Key, m.heads[layer] = key, nil
	if m.iterators[layer] = table.Iter(); m.iterators[layer].Seek(&m.probe) {
		m.heads[layer] = m.iterators[layer].Item()
	}
}

func (m *merge) readFile(to []byte) (err error) {
	var found bool
	m.heads[len(m.iterators)] = nil
	if m.stored, found, err = m.cursor.next(to); found {
		m.heads[len(m.iterators)] = &m.stored
	}
	return err
}

// least returns the newest record of the lowest key.
func (m *merge) least() (least *record.Record) {
	for _, head := range m.heads {
		if head != nil && (least == nil || bytes.Compare(head.Key, least.Key) < 0) {
			least = head
		}
	}
	return least
}

// pass moves every layer beyond key. The file moves last, as key may be its.
func (m *merge) pass(key, to []byte) error {
	for i, head := range m.heads {
		if head == nil || !bytes.Equal(head.Key, key) {
			continue
		}
		if i == len(m.iterators) {
			return m.readFile(to)
		}
		if m.heads[i] = nil; m.iterators[i].Next() {
			m.heads[i] = m.iterators[i].Item()
		}
	}
	return nil
}

func (m *merge) close() {
	if m.cursor != nil {
		m.cursor.close()
	}
	*m = merge{}
	merges.Put(m)
}
