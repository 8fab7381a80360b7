package draft

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Found is a draft that an earlier process has left in the log.
type Found struct {
	*Draft
	Label
	// Damaged says that some of its records have been lost.
	Damaged bool
}

// Recover returns the drafts in the log, with their blocks pinned again. It comes before any other use of the Log.
func (l *Log) Recover(ctx context.Context) (found []Found, err error) {
	records, orphans := map[uint64][]*record{}, map[uint64][][]byte{}
	err = kv.Each(ctx, l.Store, table.Key(table.Ranges), func(key, _ []byte) error {
		number, r, err := decodeKey(key)
		if err == nil {
			records[number] = append(records[number], r)
		}
		orphans[number] = append(orphans[number], bytes.Clone(key))
		l.last.Store(max(number, l.last.Load()))
		return nil
	})
	if err != nil {
		return nil, err
	}
	err = kv.Each(ctx, l.Store, table.Key(table.Drafts), func(key, value []byte) error {
		h, err := decodeHead(value)
		if err != nil || len(key) < 9 {
			return fmt.Errorf("the unfinished writes to %q: %w", key[min(9, len(key)):], kv.ErrDamaged)
		}
		number := binary.BigEndian.Uint64(key[1:])
		d := l.New(h.base)
		l.last.Store(max(number, l.last.Load()))
		d.logged = logged{number: number, headKey: bytes.Clone(key), count: len(records[number]), floor: h.floor}
		d.replay(h, records[number])
		found = append(found, Found{d, Label{string(key[9:]), h.note}, d.count != h.count})
		delete(orphans, number)
		return nil
	})
	if err != nil {
		return nil, err
	}
	var b kv.Batch
	for _, keys := range orphans {
		for _, key := range keys {
			b.Delete(key)
		}
	}
	if len(b.Changes) > 0 {
		// It only saves space, so a full disk must not stop the mount.
		_ = l.Store.Write(&b)
	}
	return found, nil
}

func (d *Draft) replay(h storedHead, records []*record) {
	cutHere := func() {
		if h.hasCut && d.cut == nil {
			d.now.clock, d.now.size = h.cutClock, h.cutSize
			d.cut = d.version(d.now)
		}
	}
	for _, r := range records {
		d.log.records.Add(1)
		d.log.Cache.Charge(r.cost())
		if r.born <= h.floor {
			r.died, d.dead = r.born, append(d.dead, r)
			continue
		}
		if r.born > h.cutClock {
			cutHere()
		}
		d.lay(r, r.offset, r.offset+r.length)
		switch r.kind {
		case chunked:
			r.pinned = !r.file.IsHole() && d.Pins.adoptCached(content.Piece{Ref: r.file})
		case shared:
			d.pinShared(r.file, r.from, r.length)
		}
	}
	cutHere()
	d.now.clock, d.now.size = max(d.now.clock, h.clock)+1, h.size
}

// pinShared pins what the cache has of a range, since there is no telling any more which blocks the home has.
func (d *Draft) pinShared(file content.Ref, from, length int64) {
	content.Within(file, from, from+length, d.log.Cache.Get, d.Pins.adoptCached)
}

// PinBase pins the blocks that a recovered draft's base has beyond those of the last saved content.
func (d *Draft) PinBase(saved content.Ref) {
	for _, p := range content.Changed(d.now.base, saved, d.log.Cache.Get) {
		if p.IsRecipe() {
			d.Pins.adoptCached(p)
		}
	}
}

// Copy returns a new draft that holds a version as its cut. It needs nothing of the base.
func (l *Log) Copy(v *Version, label Label) (d *Draft, err error) {
	d = l.New(v.base)
	d.Truncate(v.size)
	for sp := range v.spans(0, v.size) {
		length := sp.end - sp.start
		if sp.written != nil {
			data := make([]byte, length)
			if _, err = v.ReadAt(data, sp.start, nil); err != nil {
				break
			}
			d.Write(data, sp.start)
		} else if sp.file != v.base || sp.from != sp.start || sp.file.IsHole() {
			d.Share(sp.file, sp.from, length, sp.start)
			d.pinShared(sp.file, sp.from, length)
		}
		if d.Buffered() > 8<<20 {
			if err = d.Store(Label{}); err != nil {
				break
			}
		}
	}
	if err == nil {
		err = d.Cut(label)
	}
	if err != nil {
		d.Close()
		return nil, err
	}
	return d, nil
}
