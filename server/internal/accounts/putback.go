package accounts

import (
	"crypto/rand"
	"fmt"
	"maps"
	"strconv"
	"strings"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A store can go back in time, as when its database fails over to a standby that lags. That would undo
// revocations. So changes to the accounts are counted, and a Book that finds fewer than there have been
// suspends the users.

// A Witness is a store that can keep one number apart from its records, where it is not put back with them.
type Witness interface {
	// Witnessed returns the number, or zero if there is none.
	Witnessed() (uint64, error)
	Witness(uint64) error
}

// A history has the highest count of changes that the store is known to have reached.
type history struct {
	mu      sync.Mutex
	changes uint64
}

func (h *history) reached() uint64 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.changes
}

func (h *history) reach(changes uint64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.changes = max(h.changes, changes)
}

func newEdition(changes uint64) []byte { return fmt.Appendf(nil, "%d:%s", changes, rand.Text()) }

// changesIn gives zero for an edition from before changes were counted.
func changesIn(edition string) uint64 {
	count, _, _ := strings.Cut(edition, ":")
	changes, err := strconv.ParseUint(count, 10, 63)
	if err != nil {
		return 0
	}
	return changes
}

// knowing returns d as it must be used, given that the store has once reached so many changes.
func (d *Directory) knowing(reached uint64) *Directory {
	if d.putBack || changesIn(d.edition) >= reached {
		return d
	}
	wary := *d
	wary.putBack, wary.users = true, maps.Clone(d.users)
	for name, user := range wary.users {
		user.Suspended = user.Suspended || !user.Administrator && !user.Revoked
		wary.users[name] = user
	}
	return &wary
}

// AskWitness learns how many changes there have been before this process, if the store is a Witness.
func (b *Book) AskWitness() error {
	witness, ok := b.store.(Witness)
	if !ok {
		return nil
	}
	changes, err := witness.Witnessed()
	b.history.reach(changes)
	return err
}

// tellWitness cannot fail a change, which has been made. The servers that are running have the count too.
func (b *Book) tellWitness() {
	witness, ok := b.store.(Witness)
	if !ok {
		return
	}
	if err := witness.Witness(b.history.reached()); err != nil {
		b.logger.Warn("a server that starts later would not notice the loss of this change to the accounts",
			"error", err)
	}
}

// StoreSuspension tells the other servers if this one has found that the store was put back.
func (b *Book) StoreSuspension() error {
	if !b.last.Load().putBack {
		return nil
	}
	return b.Update(func(*Change, kv.Store) error { return nil })
}
