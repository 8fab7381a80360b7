package seglog

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// Scrub finds the damage that the index hides until it is next rebuilt: to the
// values of live puts, and to the heads of all live records. It returns the
// segments that have any, and tells progress how many more puts it has read.
func (l *Log) Scrub(ctx context.Context, progress func(puts int)) (flawed []uint64, err error) {
	cp := l.checkpointer
	if err := cp.do(cp.settle); err != nil {
		return nil, err
	}
	for _, info := range l.catalog.All() {
		var puts int
		if err := cp.do(func() (err error) {
			var sound bool
			if puts, sound, err = cp.scrub(info.ID); !sound {
				flawed = append(flawed, info.ID)
			}
			return errors.Join(err, ctx.Err())
		}); err != nil {
			return nil, err
		}
		progress(puts)
	}
	return flawed, nil
}

func (cp *checkpointer) scrub(id uint64) (puts int, sound bool, err error) {
	unseen := cp.table.LiveBytes(id)
	if unseen == 0 {
		return 0, true, nil
	}
	info, _ := cp.catalog.Get(id)
	err = cp.files.Read(id, func(r *record.Reader) error {
		return r.Scan(0, info.End, func(rec *record.Record) error {
			if !rec.HasValue() || !cp.table.IsLive(rec) {
				return nil
			}
			if rec.Kind == record.Put {
				puts++
				if err := r.Load(rec); errors.Is(err, kv.ErrDamaged) {
					return nil
				} else if err != nil {
					return err
				}
			}
			unseen -= rec.Size()
			return nil
		})
	})
	return puts, unseen == 0, err
}

// Heal writes the records of flawed segments again, from the index. Blobs in
// them that are damaged are dropped, so replace those first.
func (l *Log) Heal(flawed ...uint64) error {
	if len(flawed) > 0 {
		l.Seal()
	}
	return l.Clean(flawed...)
}

// SegmentName is the name of a segment's file.
func SegmentName(id uint64) string { return segment.Name(id) }
