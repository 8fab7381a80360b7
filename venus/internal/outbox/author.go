package outbox

import (
	"encoding/binary"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// An Author signs this host's operations, and knows them again later. Labels
// cannot tell: two hosts may share one. It is safe for concurrent use.
type Author struct {
	volume.Author
	Origin *volume.Origin
	Store  kv.Store
	// Skew makes the clock wrong, for tests.
	Skew time.Duration

	// noted is the origin that the store was last told of.
	noted atomic.Uint64
	// cache is zero until it is first needed.
	cache atomic.Uint64
}

func originKey(origin uint64) []byte {
	return binary.BigEndian.AppendUint64(table.Key(table.Origins), origin)
}

// Now reads this host's clock.
func (a *Author) Now() volume.Time { return volume.TimeOf(time.Now().Add(a.Skew)) }

// NextID returns an id that nothing has had.
func (a *Author) NextID() volume.ID {
	id := a.Origin.Next()
	if a.noted.Load() != id.Origin {
		b := kv.Batch{Need: kv.Promised}
		b.Put(originKey(id.Origin), nil)
		if a.Store.Write(&b) == nil {
			a.noted.Store(id.Origin)
		}
	}
	return id
}

// Cache returns the id of this cache, which is the origin that it had when it was first asked.
func (a *Author) Cache() uint64 {
	if id := a.cache.Load(); id != 0 {
		return id
	}
	if stored, _ := a.Store.Get(table.Key(table.Cache)); len(stored) == 8 {
		a.cache.Store(binary.BigEndian.Uint64(stored))
	} else if a.cache.CompareAndSwap(0, a.NextID().Origin) {
		b := kv.Batch{Need: kv.Promised}
		b.Put(table.Key(table.Cache), binary.BigEndian.AppendUint64(nil, a.cache.Load()))
		// Without it, work from before a restart would only count as another host's.
		_ = a.Store.Write(&b)
	}
	return a.cache.Load()
}

// Sign completes op as this host's next.
func (a *Author) Sign(op volume.Op) *volume.Op {
	op.ID, op.User, op.Host = a.NextID(), a.User, a.Host
	if op.Time == (volume.Time{}) {
		op.Time = a.Now()
	}
	if op.Kind == volume.OpCreate && op.Node.IsZero() {
		op.Node = op.ID
	}
	return &op
}

// Wrote reports whether an operation came from this cache.
func (a *Author) Wrote(op volume.ID) bool {
	ours, _ := a.Store.Has(originKey(op.Origin))
	return ours
}
