package accounts

import (
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// topic names both the lock on the accounts and the notice of their change.
	topic = "accounts"
	// Trust is how long a Directory is used without asking the store whether it still holds.
	Trust = time.Second
)

// A Book reads and changes the accounts in a store. It is safe for concurrent use.
type Book struct {
	store  kv.Shared
	logger *slog.Logger
	last   atomic.Pointer[reading]
	// reading makes callers share one question to the store.
	reading sync.Mutex
	history history
}

// A reading has every change that was made before its time.
type reading struct {
	*Directory
	at time.Time
}

// NewBook reads nothing yet.
func NewBook(store kv.Shared, logger *slog.Logger) *Book {
	b := &Book{store: store, logger: logger}
	b.last.Store(&reading{Directory: newDirectory()})
	return b
}

// Watch calls heard when any server may have changed the accounts.
func (b *Book) Watch(heard func()) (stop func()) { return b.store.Watch(topic, heard) }

// Recent returns the accounts as they were no longer than Trust ago, with all changes made through b.
func (b *Book) Recent() (*Directory, error) { return b.Since(time.Now().Add(-Trust)) }

// Since returns the accounts with every change made before t.
func (b *Book) Since(t time.Time) (*Directory, error) {
	if last := b.last.Load(); last.at.After(t) {
		return last.Directory, nil
	}
	b.reading.Lock()
	defer b.reading.Unlock()
	if last := b.last.Load(); last.at.After(t) {
		return last.Directory, nil
	}
	start := time.Now()
	d, err := b.read(b.store)
	if err != nil {
		return nil, err
	}
	b.history.reach(changesIn(d.edition))
	b.last.Store(&reading{d, start})
	return d, nil
}

// read costs one key unless something has changed. Editions have a random
// part, so that a store that was put back to an earlier state shows too.
func (b *Book) read(store kv.Store) (*Directory, error) {
	// This comes first, so that a change made during the read is not taken for one that is lost.
	reached := b.history.reached()
	for d := b.last.Load().Directory; ; {
		edition, err := store.Get(rowKeyOf(rowEdition, ""))
		if errors.Is(err, kv.ErrNotFound) {
			edition = []byte("none")
		} else if err != nil {
			return nil, fmt.Errorf("reading the accounts: %w", err)
		}
		if string(edition) == d.edition {
			return d.knowing(reached), nil
		}
		// A scan need not see one moment, so the edition is read again after it.
		d = newDirectory()
		d.edition = string(edition)
		if err := store.Scan([]byte{tableAccounts}, []byte{tableAccounts + 1}, func(key, value []byte) bool {
			if !d.take(key, value) {
				b.logger.Error("an account's record is damaged, and grants nothing", "key", fmt.Sprintf("%q", key))
			}
			return true
		}); err != nil {
			return nil, fmt.Errorf("reading the accounts: %w", err)
		}
	}
}

// Update makes a change durable, unless plan fails. No other server changes the
// accounts meanwhile, and plan may read the store through tx.
func (b *Book) Update(plan func(c *Change, tx kv.Store) error) error {
	var changes uint64
	err := b.store.Exclusive(topic, func(tx kv.Store) error {
		d, err := b.read(tx)
		if err != nil {
			return err
		}
		c := &Change{Directory: d, Write: tx.Write, now: time.Now()}
		if d.putBack {
			b.logger.Warn("the store has lost changes to users or rights, so all but administrators are suspended; " +
				"see cfs user list, and cfs user resume")
			c.SuspendUsers()
		}
		if err := plan(c, tx); err != nil || len(c.Batch.Changes) == 0 && !d.putBack {
			return err
		}
		changes = max(changesIn(d.edition), b.history.reached()) + 1
		c.Batch.Put(rowKeyOf(rowEdition, ""), newEdition(changes))
		c.Batch.Announce(topic)
		return c.Write(&c.Batch)
	})
	if err == nil {
		err = b.store.Sync()
	}
	if err != nil {
		return err
	}
	b.history.reach(changes)
	// If this fails the change stands, and Recent has it within Trust.
	_, _ = b.Since(time.Now())
	if changes > 0 {
		b.tellWitness()
	}
	return nil
}

// Age is how long ago the store last answered.
func (b *Book) Age() time.Duration { return time.Since(b.last.Load().at) }
