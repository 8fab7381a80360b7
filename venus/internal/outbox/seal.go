package outbox

import (
	"encoding/binary"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A seal is the stored record of which entries may have been seen elsewhere: all
// up to a number, except those that were passed over. So one small write seals a batch.
type seal struct {
	mark   uint64
	passed map[uint64]bool
}

func (s *seal) covers(number uint64) bool {
	return number <= max(s.mark, firstNumber) && !s.passed[number]
}

// encode writes the mark, and then how far below it each exception is.
func (s *seal) encode() []byte {
	value := binary.BigEndian.AppendUint64(nil, s.mark)
	for number := range s.passed {
		value = binary.AppendUvarint(value, s.mark-number)
	}
	return value
}

func (s *seal) decode(value []byte) error {
	if len(value) < 8 {
		return kv.ErrDamaged
	}
	s.mark = binary.BigEndian.Uint64(value)
	r := wire.NewReader(value[8:])
	for r.More() {
		s.passed[s.mark-r.Uint()] = true
	}
	if r.Close() != nil {
		return kv.ErrDamaged
	}
	return nil
}

func (s *seal) read(store kv.Store) error {
	s.passed = map[uint64]bool{}
	value, err := store.Get(table.Key(table.Sealed))
	if errors.Is(err, kv.ErrNotFound) {
		return nil
	} else if err != nil {
		return err
	}
	return s.decode(value)
}

// sealAll records, not yet durably, that entries are about to be sent.
func (o *Outbox) sealAll(entries []*Entry) error {
	mark, news := o.seal.mark, false
	for _, e := range entries {
		o.update(e, func() { e.sealed = true })
		mark, news = max(mark, e.number), news || !o.seal.covers(e.number)
	}
	if !news {
		return nil
	}
	next := seal{mark, map[uint64]bool{}}
	for number := range o.seal.passed {
		if e, _ := o.entries.Get(number); e != nil && !e.sealed {
			next.passed[number] = true
		}
	}
	for e := range o.entries.after(max(o.seal.mark, firstNumber)) {
		if e.number > mark {
			break
		} else if !e.sealed {
			next.passed[e.number] = true
		}
	}
	b := kv.Batch{Need: kv.Promised}
	b.Put(table.Key(table.Sealed), next.encode())
	err := o.store.Write(&b)
	if err == nil {
		o.seal = next
	}
	return err
}
