package seglog

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/checkpoint"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/index"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// Open recovers the log on a disk, or starts one if there is none.
func Open(d Disk, o Options) (*Log, error) {
	if o.SegmentSize < 0 {
		return nil, fmt.Errorf("the segment size is negative (%d)", o.SegmentSize)
	}
	o.SegmentSize = cmp.Or(o.SegmentSize, DefaultSegmentSize)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	cp := &checkpointer{
		catalog: &segment.Catalog{}, reserve: segment.NewReserve(d, o.SegmentSize),
		losses: &losses{logger: o.Logger}, logger: o.Logger,
	}
	if err := (&recovery{disk: d, options: o, checkpointer: cp}).run(); err != nil {
		return nil, fmt.Errorf("opening the segment log: %w", err)
	}
	l := &Log{
		files: cp.files, catalog: cp.catalog, index: cp.index, intake: cp.intake, checkpointer: cp, losses: cp.losses,
		cleaner: &cleaner{checkpointer: cp, disk: d, moveSize: min(maxMove, o.SegmentSize/4+1)},
		stop:    make(chan struct{}),
	}
	l.background.Go(func() { cp.sealer.Run(l.stop) })
	l.background.Go(func() { cp.run(l.stop) })
	return l, nil
}

// A recovery fills in a checkpointer from what is on disk.
type recovery struct {
	disk         Disk
	options      Options
	checkpointer *checkpointer
	segments     []uint64 // on the disk
	durable      uint64   // records up to this one are known to have been synced
}

func (r *recovery) run() (err error) {
	cp := r.checkpointer
	if r.segments, err = segment.List(r.disk); err != nil {
		return err
	}
	if err := r.loadTable(); err != nil {
		return err
	}
	if cp.index, err = index.Open(r.options.IndexPath, cp.saved.Log, cp.logger); err != nil {
		return err
	}
	cp.files = segment.NewFiles(r.disk, cp.saved.Log)
	if err := r.restore(); err != nil {
		cp.index.Close()
		cp.files.Close()
		return err
	}
	return nil
}

func (r *recovery) loadTable() (err error) {
	cp := r.checkpointer
	if cp.saved, cp.table, err = checkpoint.Load(r.disk); err != nil {
		return err
	}
	if cp.table != nil {
		r.durable = cp.table.Position.Seq
		return nil
	}
	cp.table = checkpoint.NewTable()
	if len(r.segments) == 0 {
		// With both files in place before any segment, their loss is never a crash's doing.
		cp.saved.Log = record.LogID(rand.Uint64())
		if err := cp.saved.Save(cp.table, 0); err != nil {
			return err
		}
		return cp.saved.Save(cp.table, 0)
	}
	cp.logger.Error("both checkpoint files are lost; replaying every segment")
	r.durable = segment.AllDurable
	for _, id := range r.segments {
		if cp.saved.Log, err = segment.Owner(r.disk, id); !errors.Is(err, kv.ErrDamaged) {
			break
		}
	}
	return err
}

func (r *recovery) restore() error {
	cp := r.checkpointer
	complete, err := r.listSegments()
	if err != nil {
		return err
	}
	tail, err := segment.ReadTail(cp.files, r.segments, cp.table.Position, r.durable)
	if err != nil {
		return err
	}
	current := false
	if complete {
		if current, err = r.catchUpIndex(); err != nil {
			return err
		}
	} else {
		r.nameMissing()
	}
	if !current {
		if r.options.IndexPath != "" && cp.table.Position.Seq > 0 {
			cp.logger.Warn("rebuilding the index", "path", r.options.IndexPath, "error", "it does not match the log")
		}
		if err := cp.rebuild(); err != nil {
			return err
		}
	}
	r.forgetMissing()

	writer, err := tail.Resume(cp.files, cp.catalog, cp.reserve, r.options.SegmentSize)
	if err != nil {
		return err
	}
	cp.sealer, cp.intake = segment.NewSealer(writer, cp.logger), newIntake(writer, cp.catalog, cp.index)
	cp.intake.admit(tail.Changes)
	for _, key := range tail.Damaged {
		cp.losses.add(key)
	}
	// A full disk is no reason to refuse readers, and the first write tries again.
	_ = cp.reserve.Refill(segment.Ordinary)
	writer.GrowTo(r.options.GrowTo)
	if r.options.Padded {
		writer.AllowPadding()
	}

	if len(cp.losses.list()) > 0 {
		// The marks that told damage from a tear may just have been cut off.
		if err := cp.checkpoint(); err != nil {
			cp.logger.Warn("a checkpoint failed", "error", err)
		}
	} else if cp.table.Unsaved() || !cp.index.InMemory() && cp.index.Stamp().Position.Seq != cp.table.Position.Seq {
		cp.intake.askForCheckpoint()
	}
	return nil
}

// listSegments fills the catalog up to the checkpoint, and reports whether all
// segments with live records exist.
func (r *recovery) listSegments() (complete bool, err error) {
	cp := r.checkpointer
	complete = true
	for _, info := range cp.table.Segments() {
		cp.catalog.Add(info)
		complete = complete && (info.Live == 0 || r.exists(info.ID))
	}
	// A power cut can bring back a segment that was cleaned and forgotten.
	for _, id := range r.segments {
		if _, known := cp.catalog.Get(id); !known && id < cp.table.Position.Segment {
			size, err := cp.files.Size(id)
			if err != nil {
				return false, err
			}
			cp.catalog.Add(segment.Info{ID: id, Size: size, Sealed: true})
		}
	}
	return complete, nil
}

// nameMissing notes the keys that were in deleted segments, as far as the index still tells.
func (r *recovery) nameMissing() {
	cp := r.checkpointer
	if token := cp.index.Stamp().Token; token == 0 || token != cp.table.Token {
		return
	}
	var keys [][]byte
	// An index that cannot be read is about to be rebuilt anyway.
	_ = cp.index.Scan(nil, nil, func(rec *record.Record) bool {
		if !r.exists(rec.Segment) {
			keys = append(keys, bytes.Clone(rec.Key))
		}
		return true
	})
	cp.losses.addAll(keys)
}

func (r *recovery) forgetMissing() {
	cp := r.checkpointer
	for _, info := range cp.table.Segments() {
		if !r.exists(info.ID) {
			cp.table.Forget(info.ID)
			cp.catalog.Remove(info.ID)
		}
	}
}

func (r *recovery) exists(id uint64) bool {
	_, found := slices.BinarySearch(r.segments, id)
	return found
}

// catchUpIndex brings the index to the checkpoint, if it is there already or a
// crash stopped it on the way. Any other index is of no use.
func (r *recovery) catchUpIndex() (bool, error) {
	cp := r.checkpointer
	stamp, goal := cp.index.Stamp(), cp.table.Position.Seq
	if stamp.Token == 0 || stamp.Token != cp.table.Token && stamp.Token != cp.table.Base {
		return false, nil
	}
	if stamp.Position.Seq == goal {
		return true, nil
	}
	tail, err := segment.ReadTail(cp.files, r.segments, stamp.Position, goal)
	if err != nil || len(tail.Damaged) > 0 {
		return false, err
	}
	cp.index.Apply(tail.Changes[:goal-stamp.Position.Seq], func(*record.Record) {})
	cp.index.Freeze()
	return true, cp.index.Settle(nil)
}
