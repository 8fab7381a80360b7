package view

import (
	"syscall"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// loadRight assumes that a user may write until a home has said otherwise.
func (v *View) loadRight() {
	v.right.Store(int32(access.MayWrite))
	if value, _ := v.store.Get(table.Key(table.Right)); len(value) == 1 && access.Right(value[0]).Valid() {
		v.right.Store(int32(value[0]))
	}
	ended, _ := v.store.Has(table.Key(table.Ended))
	v.ended.Store(ended)
}

// Ended reports whether the home has last said that the key, the right or the volume is gone. It needs no lock.
func (v *View) Ended() bool { return v.ended.Load() }

// SetEnded notes what the home has said. It needs no lock.
func (v *View) SetEnded(ended bool) {
	if v.ended.Swap(ended) == ended {
		return
	}
	var b kv.Batch
	b.Delete(table.Key(table.Ended))
	if ended {
		b.Put(table.Key(table.Ended), nil)
	}
	// On a full disk the next mount hears it from the home again.
	_ = v.store.Write(&b)
}

// CheckOpen says why a change that is saved now may never reach the home, if so. It needs no lock.
func (v *View) CheckOpen() error {
	if v.Ended() {
		return syscall.EROFS
	}
	return v.Intact()
}

// CheckWritable says why no new change can be made, if so. It needs no lock.
func (v *View) CheckWritable() error {
	if v.Right() < access.MayWrite {
		return syscall.EROFS
	}
	return v.CheckOpen()
}

// Right returns the user's, as the home last gave it. It needs no lock.
func (v *View) Right() access.Right { return access.Right(v.right.Load()) }

// SetRight takes the lock, and notes what the home has said.
func (v *View) SetRight(right access.Right) error {
	v.Lock()
	defer v.Unlock()
	if right == v.Right() {
		return nil
	}
	var b kv.Batch
	if b.Put(table.Key(table.Right), []byte{byte(right)}); right < access.MayRead {
		b.Put(table.Key(table.Withheld), nil)
	}
	// Failing to note a right that shows all must not keep a full cache from uploading.
	if err := v.store.Write(&b); err != nil && right < access.MayRead {
		return err
	}
	v.right.Store(int32(right))
	return nil
}

// Withheld reports whether some records may lack their hashes.
func (v *View) Withheld() bool {
	withheld, _ := v.store.Has(table.Key(table.Withheld))
	return withheld
}

// SetWithheld changes that.
func (v *View) SetWithheld(withheld bool) error {
	var b kv.Batch
	if b.Delete(table.Key(table.Withheld)); withheld {
		b.Put(table.Key(table.Withheld), nil)
	}
	return v.store.Write(&b)
}
