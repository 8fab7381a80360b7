package home

import (
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// A block comes before the record that names it, perhaps by months, and its
// sender may have dropped it. So each batch of blocks has a numbered receipt,
// which keeps them from collection for as long as history or a pin reaches back.

// A ledger changes in the same batch as the blocks and receipts that it counts.
type ledger struct {
	bytes    int64
	receipts uint64
}

func (bs Blocks) ledger() (ledger, error) {
	value, err := bs.store.Get(bs.key(tableLedger))
	if errors.Is(err, kv.ErrNotFound) {
		return ledger{}, nil
	} else if err != nil {
		return ledger{}, err
	}
	r := wire.NewReader(value)
	l := ledger{r.Int(), r.Uint()}
	return l, r.Close()
}

func (bs Blocks) putLedger(b *kv.Batch, l ledger) {
	var w wire.Writer
	w.Int(max(0, l.bytes))
	w.Uint(l.receipts)
	b.Put(bs.key(tableLedger), w.Buf)
}

// acknowledge adds to b the receipts for some blocks, and the ledger with those.
func (bs Blocks) acknowledge(b *kv.Batch, l ledger, held []content.Ref) {
	for some := range slices.Chunk(held, min(blockstream.MaxWants, 1024)) {
		var w wire.Writer
		w.Int(time.Now().UnixMicro())
		w.Bytes(blockstream.EncodeRefs(some))
		l.receipts++
		b.Put(bs.numbered(tableReceipts, l.receipts), w.Buf)
	}
	if len(held) > 0 {
		bs.putLedger(b, l)
	}
}

func decodeReceipt(value []byte) ([]content.Ref, error) {
	r := wire.NewReader(value)
	r.Int()
	refs, err := blockstream.DecodeRefs(r.Bytes(len(value)))
	return refs, errors.Join(err, r.Close())
}

// timeOf reads the time that starts a receipt or a log record.
func timeOf(value []byte) time.Time { return time.UnixMicro(wire.NewReader(value).Int()) }

// Usage returns the bytes of all the volume's blocks, by reading one row.
func (bs Blocks) Usage() (bytes int64, err error) {
	l, err := bs.ledger()
	return l.bytes, err
}

// Receipts counts the batches of blocks that the volume has taken.
func (bs Blocks) Receipts() (uint64, error) {
	l, err := bs.ledger()
	return l.receipts, err
}

// Spare is Holds for a sender that will drop its copies: those that are held count as just sent.
func (bs Blocks) Spare(refs []content.Ref) (held []bool, err error) {
	err = bs.log.locked(func(s *section) error {
		l, err := s.blocks().ledger()
		if err == nil {
			held, err = s.blocks().Holds(refs)
		}
		var spared []content.Ref
		for i := 0; i < len(refs) && err == nil; i++ {
			if held[i] && !refs[i].IsHole() {
				spared = append(spared, refs[i])
			}
		}
		if len(spared) == 0 {
			return err
		}
		var b kv.Batch
		s.blocks().acknowledge(&b, l, spared)
		return s.store.Write(&b)
	})
	return held, err
}

// replaceBlock writes b together with a block, whether or not that is held, and whatever the quota.
func (bs Blocks) replaceBlock(b *kv.Batch, ref content.Ref, block []byte) error {
	bs.putForm(b, ref, lineage.Alone(block))
	if err := bs.log.shared.Stage(b); err != nil {
		return err
	}
	return bs.log.locked(func(s *section) error {
		l, errLedger := s.blocks().ledger()
		held, errHeld := s.blocks().HasBlock(ref)
		if err := errors.Join(errLedger, errHeld); err != nil {
			return err
		} else if !held {
			l.bytes += int64(len(block))
		}
		s.blocks().acknowledge(b, l, []content.Ref{ref})
		return s.store.Write(b)
	})
}
