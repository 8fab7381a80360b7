package venus

import (
	"encoding/binary"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// An author signs this host's operations, and knows them again later. Labels
// cannot tell: two hosts may share one. It needs the view's lock.
type author struct {
	volume.Author
	origin *volume.Origin
	store  *store.Store
	skew   time.Duration
	// noted is the origin that the store was last told of.
	noted uint64
}

func originKey(origin uint64) []byte {
	return binary.BigEndian.AppendUint64(table.Key(table.Origins), origin)
}

// now needs no lock.
func (a *author) now() volume.Time { return volume.TimeOf(time.Now().Add(a.skew)) }

// sign completes op as this host's next.
func (a *author) sign(op volume.Op) *volume.Op {
	op.ID, op.User, op.Host = a.origin.Next(), a.User, a.Host
	if op.Time == (volume.Time{}) {
		op.Time = a.now()
	}
	if a.noted != op.ID.Origin && a.store.Set(originKey(op.ID.Origin), nil) == nil {
		a.noted = op.ID.Origin
	}
	if op.Kind == volume.OpCreate && op.Node.IsZero() {
		op.Node = op.ID
	}
	return &op
}

// wrote reports whether an operation came from this cache.
func (a *author) wrote(op volume.ID) bool {
	ours, _ := a.store.Has(originKey(op.Origin))
	return ours
}
