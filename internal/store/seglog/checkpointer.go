package seglog

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/checkpoint"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/index"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/segment"
)

// maxRepairs is how often one operation rebuilds the index before it gives up.
const maxRepairs = 2

// The checkpointer takes checkpoints and rebuilds the index. It holds one thing true:
// the table's live records are those in the index's settled layer and file.
//
// Once the log is open, all methods but run, do, repair and close need mu.
type checkpointer struct {
	files   *segment.Files
	catalog *segment.Catalog
	reserve *segment.Reserve
	sealer  *segment.Sealer
	index   *index.Index
	intake  *intake
	losses  *losses
	logger  *slog.Logger

	mu     sync.Mutex
	table  *checkpoint.Table
	saved  *checkpoint.Files
	frozen *cut // set from a freeze until it is settled
	closed bool
	// cleanings counts the times that segments were removed.
	cleanings int
}

// run takes the checkpoints that the intake asks for, until stop is closed.
func (cp *checkpointer) run(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-cp.intake.due:
			if err := cp.do(cp.checkpoint); err != nil {
				cp.logger.Warn("a checkpoint failed", "error", err)
			}
		}
	}
}

func (cp *checkpointer) do(work func() error) error {
	cp.mu.Lock()
	defer cp.mu.Unlock()
	if cp.closed {
		return ErrClosed
	}
	return work()
}

// settle brings the table up to date in memory, and writes nothing.
func (cp *checkpointer) settle() error {
	if cp.frozen != nil {
		if err := cp.settleFrozen(); err != nil {
			return err
		}
	}
	cp.frozen = cp.intake.freeze()
	return cp.settleFrozen()
}

func (cp *checkpointer) settleFrozen() error {
	cp.table.Advance(cp.frozen.position, cp.frozen.segments)
	err := cp.withIndex(func() error {
		return cp.index.Settle(func(rec *record.Record, live bool) {
			if cp.table.SetLive(rec, live) && !live {
				cp.catalog.AddLive(rec.Segment, -rec.Size())
			}
		})
	})
	if err == nil {
		cp.frozen = nil
	}
	return err
}

func (cp *checkpointer) checkpoint() error { return cp.checkpointTo(0) }

// checkpointTo saves the table if it has changed, and to at least so many files.
func (cp *checkpointer) checkpointTo(files int) error {
	err := cp.sealer.CatchUp()
	cp.intake.repay()
	if err != nil {
		return err
	}
	if err := cp.settle(); err != nil {
		return err
	}
	for ; files > 0 || cp.table.Unsaved(); files-- {
		if err := cp.save(); err != nil {
			return err
		}
	}
	if err := cp.intake.writer.Sync(); err != nil {
		return err
	}
	err = cp.withIndex(func() error {
		return cp.index.Store(index.Stamp{Token: cp.table.Token, Position: cp.table.Position})
	})
	// The log is safe without its index, and cleaning must work on a full disk.
	if err != nil {
		cp.logger.Warn("cannot update the index; keeping its changes in memory", "error", err)
	}
	if cp.table.Unsaved() {
		return cp.save() // a rebuild has dropped records
	}
	return nil
}

func (cp *checkpointer) save() error {
	// The table's lengths count marks too, which a power cut must then not take.
	if err := cp.intake.writer.SyncAll(); err != nil {
		return err
	}
	return cp.reserve.Spend(segment.Checkpointing, func() (int, error) {
		return 0, cp.saved.Save(cp.table, cp.index.Stamp().Token)
	})
}

// withIndex runs work, and again after a rebuild if the index proves damaged.
func (cp *checkpointer) withIndex(work func() error) error {
	err := work()
	for repairs := 0; errors.Is(err, index.ErrDamaged) && repairs < maxRepairs; repairs++ {
		if err := cp.replaceIndex(err); err != nil {
			return err
		}
		err = work()
	}
	return err
}

// repair rebuilds the index for a reader, unless that has been done since the
// reader counted the rebuilds.
func (cp *checkpointer) repair(rebuilds int, cause error) error {
	if cp.index.Rebuilds() != rebuilds {
		return nil
	}
	return cp.do(func() error {
		if cp.index.Rebuilds() != rebuilds {
			return nil
		}
		defer cp.intake.askForCheckpoint()
		return cp.replaceIndex(cause)
	})
}

func (cp *checkpointer) replaceIndex(cause error) error {
	cp.logger.Warn("rebuilding the index", "error", cause)
	return cp.rebuild()
}

// rebuild fills the index with the table's live records.
func (cp *checkpointer) rebuild() error {
	return cp.index.Rebuild(func(add func(*record.Record)) error {
		for _, info := range cp.table.Segments() {
			if info.Live == 0 {
				continue
			}
			err := cp.files.Read(info.ID, func(r *record.Reader) error { return cp.reindex(r, info, add) })
			if err != nil {
				return err
			}
		}
		return nil
	})
}

func (cp *checkpointer) reindex(r *record.Reader, info segment.Info, add func(*record.Record)) error {
	var survivors []*record.Record
	var damaged [][]byte
	missing := info.Live
	err := r.List(info.End, func(rec *record.Record) error {
		if !cp.table.IsLive(rec) {
			return nil
		}
		missing -= rec.Size()
		if rec.Kind == record.Put {
			if err := r.Load(rec); errors.Is(err, kv.ErrDamaged) {
				damaged = append(damaged, rec.Key)
				return nil
			} else if err != nil {
				return err
			}
		}
		survivors = append(survivors, rec)
		add(rec)
		return nil
	})
	if missing > 0 {
		damaged = append(damaged, nil)
	}
	if err == nil && len(damaged) > 0 {
		cp.drop(info.ID, survivors, damaged)
	}
	return err
}

// drop gives up all of a segment's records but the survivors.
func (cp *checkpointer) drop(id uint64, survivors []*record.Record, damaged [][]byte) {
	for _, key := range damaged {
		cp.losses.add(key)
	}
	before := cp.table.LiveBytes(id)
	cp.table.KeepOnly(id, survivors)
	cp.catalog.AddLive(id, cp.table.LiveBytes(id)-before)
}

func (cp *checkpointer) close() error {
	return cp.do(func() error {
		err := cp.checkpoint()
		cp.closed = true
		cp.index.Close()
		return err
	})
}
