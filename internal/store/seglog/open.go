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
	k := &keeper{
		catalog: &segment.Catalog{}, reserve: segment.NewReserve(d, o.SegmentSize),
		losses: &losses{logger: o.Logger}, logger: o.Logger,
	}
	if err := (&recovery{disk: d, options: o, keeper: k}).run(); err != nil {
		return nil, fmt.Errorf("opening the segment log: %w", err)
	}
	l := &Log{
		files: k.files, catalog: k.catalog, index: k.index, intake: k.intake, keeper: k, losses: k.losses,
		cleaner: &cleaner{keeper: k, disk: d, moveSize: min(maxMove, o.SegmentSize/4+1)},
		stop:    make(chan struct{}),
	}
	l.background.Go(func() { k.sealer.Run(l.stop) })
	l.background.Go(func() { k.run(l.stop) })
	return l, nil
}

// A recovery fills in a keeper from what is on disk.
type recovery struct {
	disk     Disk
	options  Options
	keeper   *keeper
	segments []uint64 // on the disk
	durable  uint64   // records up to this one are known to have been synced
}

func (r *recovery) run() (err error) {
	k := r.keeper
	if r.segments, err = segment.List(r.disk); err != nil {
		return err
	}
	if err := r.loadTable(); err != nil {
		return err
	}
	if k.index, err = index.Open(r.options.IndexPath, k.saved.Log, k.logger); err != nil {
		return err
	}
	k.files = segment.NewFiles(r.disk, k.saved.Log)
	if err := r.restore(); err != nil {
		k.index.Close()
		k.files.Close()
		return err
	}
	return nil
}

func (r *recovery) loadTable() (err error) {
	k := r.keeper
	if k.saved, k.table, err = checkpoint.Load(r.disk); err != nil {
		return err
	}
	if k.table != nil {
		r.durable = k.table.Position.Seq
		return nil
	}
	k.table = checkpoint.NewTable()
	if len(r.segments) == 0 {
		// With both files in place before any segment, their loss is never a crash's doing.
		k.saved.Log = record.LogID(rand.Uint64())
		if err := k.saved.Save(k.table, 0); err != nil {
			return err
		}
		return k.saved.Save(k.table, 0)
	}
	k.logger.Error("both checkpoint files are lost; replaying every segment")
	r.durable = segment.AllDurable
	for _, id := range r.segments {
		if k.saved.Log, err = segment.Owner(r.disk, id); !errors.Is(err, kv.ErrDamaged) {
			break
		}
	}
	return err
}

func (r *recovery) restore() error {
	k := r.keeper
	complete, err := r.listSegments()
	if err != nil {
		return err
	}
	tail, err := segment.ReadTail(k.files, r.segments, k.table.Position, r.durable)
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
		if r.options.IndexPath != "" && k.table.Position.Seq > 0 {
			k.logger.Warn("rebuilding the index", "path", r.options.IndexPath, "error", "it does not match the log")
		}
		if err := k.rebuild(); err != nil {
			return err
		}
	}
	r.forgetMissing()

	writer, err := tail.Resume(k.files, k.catalog, k.reserve, r.options.SegmentSize)
	if err != nil {
		return err
	}
	k.sealer, k.intake = segment.NewSealer(writer, k.logger), newIntake(writer, k.catalog, k.index)
	k.intake.admit(tail.Changes)
	for _, key := range tail.Damaged {
		k.losses.add(key)
	}
	// A full disk is no reason to refuse readers, and the first write tries again.
	_ = k.reserve.Spend(segment.Ordinary, func() error { return nil })

	if len(k.losses.list()) > 0 {
		// The marks that told damage from a tear may just have been cut off.
		if err := k.checkpoint(); err != nil {
			k.logger.Warn("a checkpoint failed", "error", err)
		}
	} else if k.table.Unsaved() || !k.index.InMemory() && k.index.Stamp().Position.Seq != k.table.Position.Seq {
		k.intake.askForCheckpoint()
	}
	return nil
}

// listSegments fills the catalog up to the checkpoint, and reports whether all
// segments with live records exist.
func (r *recovery) listSegments() (complete bool, err error) {
	k := r.keeper
	complete = true
	for _, info := range k.table.Segments() {
		k.catalog.Add(info)
		complete = complete && (info.Live == 0 || r.exists(info.ID))
	}
	// A power cut can bring back a segment that was cleaned and forgotten.
	for _, id := range r.segments {
		if _, known := k.catalog.Get(id); !known && id < k.table.Position.Segment {
			size, err := k.files.Size(id)
			if err != nil {
				return false, err
			}
			k.catalog.Add(segment.Info{ID: id, Size: size, Sealed: true})
		}
	}
	return complete, nil
}

// nameMissing notes the keys that were in deleted segments, as far as the index still tells.
func (r *recovery) nameMissing() {
	k := r.keeper
	if token := k.index.Stamp().Token; token == 0 || token != k.table.Token {
		return
	}
	var keys [][]byte
	// An index that cannot be read is about to be rebuilt anyway.
	_ = k.index.Scan(nil, nil, func(rec *record.Record) bool {
		if !r.exists(rec.Segment) {
			keys = append(keys, bytes.Clone(rec.Key))
		}
		return true
	})
	k.losses.addAll(keys)
}

func (r *recovery) forgetMissing() {
	k := r.keeper
	for _, info := range k.table.Segments() {
		if !r.exists(info.ID) {
			k.table.Forget(info.ID)
			k.catalog.Remove(info.ID)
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
	k := r.keeper
	stamp, goal := k.index.Stamp(), k.table.Position.Seq
	if stamp.Token == 0 || stamp.Token != k.table.Token && stamp.Token != k.table.Base {
		return false, nil
	}
	if stamp.Position.Seq == goal {
		return true, nil
	}
	tail, err := segment.ReadTail(k.files, r.segments, stamp.Position, goal)
	if err != nil || len(tail.Damaged) > 0 {
		return false, err
	}
	k.index.Apply(tail.Changes[:goal-stamp.Position.Seq], func(*record.Record) {})
	k.index.Freeze()
	return true, k.index.Settle(nil)
}
