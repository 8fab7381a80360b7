package volume

import (
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// Recent sums up a stretch of the log, so that a host which has not read that
// can tell that an operation is not in it.
type Recent struct {
	// Since is the sequence number after which the stretch begins.
	Since uint64
	// Highest has, for each origin, the highest counter among its operations there.
	Highest map[uint64]uint64
}

// Add extends the stretch by an entry.
func (r *Recent) Add(results []Result) {
	if r.Highest == nil {
		r.Highest = map[uint64]uint64{}
	}
	for _, result := range results {
		r.Highest[result.Op.Origin] = max(r.Highest[result.Op.Origin], result.Op.Counter)
	}
}

// Encode packs r.
func (r Recent) Encode() []byte {
	var w wire.Writer
	w.Uint(r.Since)
	for _, origin := range slices.Sorted(maps.Keys(r.Highest)) {
		w.Uint(origin)
		w.Uint(r.Highest[origin])
	}
	return w.Buf
}

// DecodeRecent reverses Recent.Encode.
func DecodeRecent(data []byte) (Recent, error) {
	in := wire.NewReader(data)
	r := Recent{Since: in.Uint(), Highest: map[uint64]uint64{}}
	for in.More() {
		origin := in.Uint()
		r.Highest[origin] = in.Uint()
	}
	return r, in.Close()
}
