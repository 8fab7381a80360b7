package accounts

import (
	"bytes"
	"errors"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A witnessed store keeps its number in memory.
type witnessed struct {
	kv.Shared
	number uint64
}

func (w *witnessed) Witnessed() (uint64, error) { return w.number, nil }

func (w *witnessed) Witness(number uint64) error {
	w.number = number
	return nil
}

func TestStoreThatLosesARevocationSuspendsItsUsers(t *testing.T) {
	for _, restarted := range []bool{false, true} {
		first, plain := filled(t)
		store := &witnessed{Shared: plain}
		b := NewBook(store, first.logger)
		must(t, b.Update(func(c *Change, _ kv.Store) error { return c.AddUser("root", key(2), true) }))
		var earlier kv.Batch
		must(t, store.Scan([]byte{tableAccounts}, []byte{tableAccounts + 1}, func(key, value []byte) bool {
			earlier.Put(bytes.Clone(key), bytes.Clone(value))
			return true
		}))
		must(t, b.Update(func(c *Change, _ kv.Store) error { return c.Revoke("ana") }))
		must(t, store.Write(&earlier))
		if restarted {
			b = NewBook(store, b.logger)
			must(t, b.AskWitness())
		}

		want := func(b *Book, holder byte, want error) {
			t.Helper()
			d, err := b.Since(time.Now())
			must(t, err)
			if _, err := d.Holder(key(holder), time.Now()); !errors.Is(err, want) {
				t.Errorf("restarted %v: key %d gives %v, want %v", restarted, holder, err, want)
			}
		}
		want(b, 1, ErrSuspended)
		want(b, 2, nil)
		must(t, b.StoreSuspension())
		// This server has never heard of the revocation.
		want(first, 1, ErrSuspended)
		must(t, first.Update(func(c *Change, _ kv.Store) error { return c.Resume([]string{"ana"}) }))
		want(b, 1, nil)
	}
}

func FuzzEditionCountsNoMoreThanFits(f *testing.F) {
	for _, seed := range []string{"none", "7:ABC", "ABC234", "99999999999999999999:A"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, edition string) {
		if changes := changesIn(edition); changes+1 == 0 || changesIn(string(newEdition(changes))) != changes {
			t.Errorf("%q counts %d", edition, changes)
		}
	})
}
