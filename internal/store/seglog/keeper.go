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

// The keeper takes checkpoints and rebuilds the index. It holds one thing true:
// the table's live records are those in the index's settled layer and file.
//
// Once the log is open, all methods but run, do, repair and close need mu.
type keeper struct {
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
func (k *keeper) run(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-k.intake.due:
			if err := k.do(k.checkpoint); err != nil {
				k.logger.Warn("a checkpoint failed", "error", err)
			}
		}
	}
}

func (k *keeper) do(work func() error) error {
	k.mu.Lock()
	defer k.mu.Unlock()
	if k.closed {
		return ErrClosed
	}
	return work()
}

// settle brings the table up to date in memory, and writes nothing.
func (k *keeper) settle() error {
	if k.frozen != nil {
		if err := k.settleFrozen(); err != nil {
			return err
		}
	}
	k.frozen = k.intake.freeze()
	return k.settleFrozen()
}

func (k *keeper) settleFrozen() error {
	k.table.Advance(k.frozen.position, k.frozen.segments)
	err := k.withIndex(func() error {
		return k.index.Settle(func(rec *record.Record, live bool) {
			if k.table.SetLive(rec, live) && !live {
				k.catalog.AddLive(rec.Segment, -rec.Size())
			}
		})
	})
	if err == nil {
		k.frozen = nil
	}
	return err
}

func (k *keeper) checkpoint() error { return k.checkpointTo(0) }

// checkpointTo saves the table if it has changed, and to at least so many files.
func (k *keeper) checkpointTo(files int) error {
	err := k.sealer.CatchUp()
	k.intake.repay()
	if err != nil {
		return err
	}
	if err := k.settle(); err != nil {
		return err
	}
	for ; files > 0 || k.table.Unsaved(); files-- {
		if err := k.save(); err != nil {
			return err
		}
	}
	if err := k.intake.writer.Sync(); err != nil {
		return err
	}
	err = k.withIndex(func() error {
		return k.index.Store(index.Stamp{Token: k.table.Token, Position: k.table.Position})
	})
	// The log is safe without its index, and cleaning must work on a full disk.
	if err != nil {
		k.logger.Warn("cannot update the index; keeping its changes in memory", "error", err)
	}
	if k.table.Unsaved() {
		return k.save() // a rebuild has dropped records
	}
	return nil
}

func (k *keeper) save() error {
	// The table's lengths count marks too, which a power cut must then not take.
	if err := k.intake.writer.SyncAll(); err != nil {
		return err
	}
	return k.reserve.Spend(segment.Checkpointing, func() error { return k.saved.Save(k.table, k.index.Stamp().Token) })
}

// withIndex runs work, and again after a rebuild if the index proves damaged.
func (k *keeper) withIndex(work func() error) error {
	err := work()
	for repairs := 0; errors.Is(err, index.ErrDamaged) && repairs < maxRepairs; repairs++ {
		if err := k.replaceIndex(err); err != nil {
			return err
		}
		err = work()
	}
	return err
}

// repair rebuilds the index for a reader, unless that has been done since the
// reader counted the rebuilds.
func (k *keeper) repair(rebuilds int, cause error) error {
	if k.index.Rebuilds() != rebuilds {
		return nil
	}
	return k.do(func() error {
		if k.index.Rebuilds() != rebuilds {
			return nil
		}
		defer k.intake.askForCheckpoint()
		return k.replaceIndex(cause)
	})
}

func (k *keeper) replaceIndex(cause error) error {
	k.logger.Warn("rebuilding the index", "error", cause)
	return k.rebuild()
}

// rebuild fills the index with the table's live records.
func (k *keeper) rebuild() error {
	return k.index.Rebuild(func(add func(*record.Record)) error {
		for _, info := range k.table.Segments() {
			if info.Live == 0 {
				continue
			}
			if err := k.files.Read(info.ID, func(r *record.Reader) error { return k.reindex(r, info, add) }); err != nil {
				return err
			}
		}
		return nil
	})
}

func (k *keeper) reindex(r *record.Reader, info segment.Info, add func(*record.Record)) error {
	var survivors []*record.Record
	var damaged [][]byte
	missing := info.Live
	err := r.List(info.End, func(rec *record.Record) error {
		if !k.table.IsLive(rec) {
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
		k.drop(info.ID, survivors, damaged)
	}
	return err
}

// drop gives up all of a segment's records but the survivors.
func (k *keeper) drop(id uint64, survivors []*record.Record, damaged [][]byte) {
	for _, key := range damaged {
		k.losses.add(key)
	}
	before := k.table.LiveBytes(id)
	k.table.KeepOnly(id, survivors)
	k.catalog.AddLive(id, k.table.LiveBytes(id)-before)
}

func (k *keeper) close() error {
	return k.do(func() error {
		err := k.checkpoint()
		k.closed = true
		k.index.Close()
		return err
	})
}
