package view

import (
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// loadRight assumes that a user may write until a home has said otherwise.
func (v *View) loadRight() {
	v.right.Store(int32(rpc.MayWrite))
	if value, _ := v.store.Get(table.Key(table.Right)); len(value) == 1 && rpc.Right(value[0]).Valid() {
		v.right.Store(int32(value[0]))
	}
}

// Right returns the user's, as the home last gave it. It needs no lock.
func (v *View) Right() rpc.Right { return rpc.Right(v.right.Load()) }

// SetRight takes the lock, and notes what the home has said.
func (v *View) SetRight(right rpc.Right) error {
	v.Lock()
	defer v.Unlock()
	if right == v.Right() {
		return nil
	}
	var b kv.Batch
	if b.Put(table.Key(table.Right), []byte{byte(right)}); right < rpc.MayRead {
		b.Put(table.Key(table.Withheld), nil)
	}
	// Failing to note a right that shows all must not keep a full cache from uploading.
	if err := v.store.Write(&b); err != nil && right < rpc.MayRead {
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
