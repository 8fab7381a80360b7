package view

import (
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Access is what the home has last said that this user may do. It is safe for concurrent use.
type Access struct {
	store  kv.Store
	intact func() error

	settingRight sync.Mutex
	right        atomic.Int32
	ended        atomic.Bool
}

// loadAccess assumes that a user may write until a home has said otherwise.
func loadAccess(store kv.Store, intact func() error) *Access {
	a := &Access{store: store, intact: intact}
	a.right.Store(int32(access.MayWrite))
	if value, _ := store.Get(table.Key(table.Right)); len(value) == 1 && access.Right(value[0]).Valid() {
		a.right.Store(int32(value[0]))
	}
	ended, _ := store.Has(table.Key(table.Ended))
	a.ended.Store(ended)
	return a
}

// Ended reports whether the home has last said that the key, the right or the volume is gone.
func (a *Access) Ended() bool { return a.ended.Load() }

// SetEnded notes what the home has said.
func (a *Access) SetEnded(ended bool) {
	if a.ended.Swap(ended) == ended {
		return
	}
	var b kv.Batch
	b.Delete(table.Key(table.Ended))
	if ended {
		b.Put(table.Key(table.Ended), nil)
	}
	// On a full disk the next mount hears it from the home again.
	_ = a.store.Write(&b)
}

// CheckOpen says why a change that is saved now may never reach the home, if so.
func (a *Access) CheckOpen() error {
	if a.Ended() {
		return syscall.EROFS
	} else if a.intact == nil {
		return nil
	}
	return a.intact()
}

// CheckWritable says why no new change can be made, if so.
func (a *Access) CheckWritable() error {
	if a.Right() < access.MayWrite {
		return syscall.EROFS
	}
	return a.CheckOpen()
}

// Right returns the user's, as the home last gave it.
func (a *Access) Right() access.Right { return access.Right(a.right.Load()) }

// SetRight notes what the home has said.
func (a *Access) SetRight(right access.Right) error {
	a.settingRight.Lock()
	defer a.settingRight.Unlock()
	if right == a.Right() {
		return nil
	}
	var b kv.Batch
	if b.Put(table.Key(table.Right), []byte{byte(right)}); right < access.MayRead {
		b.Put(table.Key(table.Withheld), nil)
	}
	// Failing to note a right that shows all must not keep a full cache from uploading.
	if err := a.store.Write(&b); err != nil && right < access.MayRead {
		return err
	}
	a.right.Store(int32(right))
	return nil
}

// Withheld reports whether some records may lack their hashes.
func (a *Access) Withheld() bool {
	withheld, _ := a.store.Has(table.Key(table.Withheld))
	return withheld
}

// SetWithheld changes that.
func (a *Access) SetWithheld(withheld bool) error {
	var b kv.Batch
	if b.Delete(table.Key(table.Withheld)); withheld {
		b.Put(table.Key(table.Withheld), nil)
	}
	return a.store.Write(&b)
}
