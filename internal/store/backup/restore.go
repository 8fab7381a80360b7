package backup

import (
	"bytes"
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// keyRestoring is in a store from the start of a restore to its end, and says of which backup.
const keyRestoring = "\x01"

const (
	// farBatch makes objects of a good size in a bucket. In a segment log, nearBatch makes no segment too large to clean.
	farBatch  = 16 << 20
	nearBatch = 512 << 10
)

var (
	// ErrOccupied says that a restore would overwrite something.
	ErrOccupied = errors.New("it holds a server's data already, and a restore overwrites nothing; name a new place")
	errHalfway  = errors.New("it holds an unfinished restore of another backup; finish that, or name a new place")
)

// Restored counts what a restore has written so far.
type Restored struct {
	Backup
	// Written counts the bytes of blocks, up to the backup's Bytes.
	Written int64 `json:"-"`
	// Missing counts the blocks of which the folder has no sound copy.
	Missing int `json:"missing_blocks"`

	// The rest is filled in by the caller, who knows what the records mean.

	// Lost names the versions of files whose content the store lacks.
	Lost []check.Finding `json:"lost"`
	// PassedOver has the numbers of the newer backups, if this one was chosen for being complete.
	PassedOver []int `json:"passed_over"`
	// Suspended names the users who wait to be let in, and Administrators those who can do that.
	Suspended      []string `json:"suspended"`
	Administrators []string `json:"administrators"`
}

// A Target is where a backup is restored.
type Target struct {
	Store kv.Store
	// Last is the key of the record without which the store is of no use. It is written once all others are durable.
	Last []byte
	// Amend, unless nil, may change the store just before that.
	Amend func() error
	// Shrink, unless nil, gives the value to store for a record's block.
	Shrink func(Record, []byte) []byte
}

// Unfinished reports whether a restore into a store has begun and not ended.
func Unfinished(store kv.Store) (bool, error) { return store.Has([]byte(keyRestoring)) }

// Restore writes a backup into an empty store, or goes on where a restore of it
// was interrupted. Afterwards Has is false for the blocks that it has found damaged.
func (f *Folder) Restore(ctx context.Context, b *Backup, to Target, progress func(Restored)) (Restored, error) {
	store, last := to.Store, to.Last
	r := restorer{Restored: Restored{Backup: *b}, folder: f, store: store, shrink: to.Shrink, progress: progress}
	r.batchSize = farBatch
	if kv.Share(store).Alone() {
		r.batchSize = nearBatch
	}
	final := kv.Batch{Changes: []kv.Change{{Action: kv.Delete, Key: []byte(keyRestoring)}}}
	// Damaged records are found before anything is written.
	err := f.Records(b, func(record Record) error {
		if bytes.Equal(record.Key, last) {
			final.Put(record.Key, record.Value)
		}
		return context.Cause(ctx)
	})
	if err != nil {
		return r.Restored, fmt.Errorf("backup %d: %w", b.Number, err)
	} else if err := r.begin(); err != nil {
		return r.Restored, err
	}
	err = f.Records(b, func(record Record) error {
		if err := context.Cause(ctx); err != nil || bytes.Equal(record.Key, last) {
			return err
		}
		return r.add(record)
	})
	if err == nil {
		err = writeDurably(store, &r.batch)
	}
	if err == nil && to.Amend != nil {
		err = to.Amend()
	}
	if err == nil {
		err = writeDurably(store, &final)
	}
	return r.Restored, err
}

func writeDurably(store kv.Store, b *kv.Batch) error {
	if err := store.Write(b); err != nil {
		return err
	}
	return store.Sync()
}

type restorer struct {
	Restored
	folder          *Folder
	store           kv.Store
	shrink          func(Record, []byte) []byte
	progress        func(Restored)
	resumed         bool
	batch           kv.Batch
	size, batchSize int
}

func (r *restorer) begin() error {
	id := blake3.Sum256(r.encode())
	begun, err := r.store.Get([]byte(keyRestoring))
	if r.resumed = err == nil; r.resumed && !bytes.Equal(begun, id[:]) {
		return errHalfway
	} else if !errors.Is(err, kv.ErrNotFound) {
		return err
	}
	var occupied error
	if err := r.store.Scan([]byte{0}, []byte{0xff}, func(_, _ []byte) bool {
		occupied = ErrOccupied
		return false
	}); err != nil || occupied != nil {
		return errors.Join(err, occupied)
	}
	var b kv.Batch
	b.Put([]byte(keyRestoring), id[:])
	return r.store.Write(&b)
}

func (r *restorer) add(record Record) error {
	const overhead = 256
	change := kv.Change{Action: kv.Put, Key: record.Key, Value: record.Value}
	if record.IsBlob() {
		r.Written += int64(record.Block.BlockSize())
		r.progress(r.Restored)
		if r.resumed {
			if held, err := r.store.Has(record.Key); held || err != nil {
				return err
			}
		}
		block, err := r.folder.Block(record.Block)
		if errors.Is(err, kv.ErrDamaged) {
			r.Missing++
			delete(r.folder.packs.places, record.Block)
			return nil
		} else if err != nil {
			return err
		}
		if r.shrink != nil {
			block = r.shrink(record, block)
		}
		change.Action, change.Value = kv.PutBlob, block
	}
	r.batch.Changes = append(r.batch.Changes, change)
	if r.size += overhead + len(change.Key) + len(change.Value); r.size < r.batchSize {
		return nil
	}
	defer func() { r.batch, r.size = kv.Batch{}, 0 }()
	return r.store.Write(&r.batch)
}
