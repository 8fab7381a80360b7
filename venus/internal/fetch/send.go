package fetch

import (
	"context"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// ErrLost says that neither the home nor any source has a sound copy of a block.
var ErrLost = errors.New("the content is damaged, and no other copy is in reach")

const (
	// Below smallestDelta, naming a base costs what the delta saves.
	smallestDelta = 400
	// largeDeltaBelow is remote.DeltaBelow for a large file in the cache, whose long runs compare quickly.
	largeDeltaBelow = 150 << 20
	// probeEvery-th want names its base even when that has lately been in vain.
	probeEvery = 16
	// mostBaseBytes bounds the bases that wait in memory for one request. It is enough
	// for a full batch of chunks, but a small block can have a large base.
	mostBaseBytes = 16 << 20
)

// A method is a way to ask for a block. Each falls back on the next.
type method int

const (
	byName method = iota
	bySignature
	whole
)

// An attempt is one request for a flight's block.
type attempt struct {
	*flight
	method method
	base   []byte
	// fromSource says that the base is a source's, which the home may never have seen.
	fromSource bool
	// advised says that the home has suggested bases, of which the cache has those in suggested.
	advised   bool
	suggested []content.Ref
	landed    bool
	// absent says that the home has no sound copy.
	absent bool
}

// send lands every flight of a batch from peers or the home.
func (f *Fetcher) send(ctx context.Context, batch []*flight) {
	// The link may have turned out slower than it seemed when the sources were passed over.
	batch = slices.DeleteFunc(batch, func(fl *flight) bool {
		return fl.weighed > 0 && f.linkCost(fl, false) > 2*fl.weighed && f.look(ctx, fl, false)
	})
	connected := f.Link.State().Connected
	if batch = f.askPeers(ctx, batch, false); len(batch) == 0 {
		return
	}
	left := make([]*attempt, len(batch))
	for i, fl := range batch {
		left[i] = &attempt{flight: fl}
	}
	var absent []*attempt
	err := f.Link.Do(ctx, func(home remote.Home) (err error) {
		for len(left) > 0 && err == nil {
			err = f.ask(ctx, home, left)
			left = slices.DeleteFunc(left, func(a *attempt) bool {
				if a.absent {
					absent = append(absent, a)
				}
				return a.landed || a.absent
			})
		}
		return err
	})
	f.lastResort(ctx, absent, true, ErrLost)
	f.lastResort(ctx, left, connected, err)
}

// lastResort tries the sources and peers that were passed over for being slow, and are now the only way.
func (f *Fetcher) lastResort(ctx context.Context, left []*attempt, askPeers bool, err error) {
	var lacking []*flight
	for _, a := range left {
		if block, ok := f.Sources.Fetch(ctx, a.want(), 0); ok {
			f.landFromSource(a.flight, block)
		} else {
			lacking = append(lacking, a.flight)
		}
	}
	if askPeers {
		lacking = f.askPeers(ctx, lacking, errors.Is(err, ErrLost))
	}
	for _, fl := range lacking {
		f.land(fl, nil, err)
	}
}

// ask makes one request, and leaves out the attempts whose bases it has no room for.
func (f *Fetcher) ask(ctx context.Context, home remote.Home, attempts []*attempt) error {
	rate := f.Meter.Estimate().Rate
	wants, held := make([]blockstream.Want, 0, len(attempts)), 0
	for i, a := range attempts {
		pays := f.Thrifty || rate < remote.DeltaBelow || rate < largeDeltaBelow && a.file.Older.IsRecipe()
		if !pays || !home.Deltas() || a.piece.IsRecipe() || a.piece.Size < smallestDelta {
			a.method = whole
		}
		wants = append(wants, f.describe(ctx, a, i%probeEvery == probeEvery-1))
		if held += len(a.base); held >= mostBaseBytes {
			break
		}
	}
	return home.Fetch(ctx, wants, func(i int, p blockstream.Parcel) {
		a := attempts[i]
		if a.method == byName && a.fromSource {
			f.blind.Store(p.Form == blockstream.UnknownBase)
		}
		block, err := p.Open(a.piece.Ref, a.base)
		switch a.base = nil; {
		case err == nil:
			a.landed = true
			f.land(a.flight, block, nil)
		case p.Form == blockstream.Suggestion && !a.advised:
			suggested, _ := blockstream.DecodeRefs(p.Data)
			a.advised = true
			a.suggested = slices.DeleteFunc(suggested, func(ref content.Ref) bool { return ref.IsRecipe() || !f.Cache.Has(ref) })
		case p.Form == blockstream.UnknownBase && a.method == byName:
			a.method = bySignature
		case a.method != whole && p.Form != blockstream.Absent:
			a.method = whole
		default:
			a.absent = true
		}
	})
}

// describe finds a base for an attempt, and settles its method.
func (f *Fetcher) describe(ctx context.Context, a *attempt, probe bool) blockstream.Want {
	want := blockstream.Want{Ref: a.piece.Ref}
	if a.method == whole {
		return want
	}
	bases := blockstream.Prefer(f.Cache.Around(a.file.Older, a.piece), a.suggested)
	a.base, _ = blockstream.Join(bases, f.Cache.Get)
	if a.fromSource = len(a.base) == 0; a.fromSource {
		if a.method == byName && f.blind.Load() && !probe {
			a.method = bySignature
		}
		a.base, bases = f.olderFromSource(ctx, a)
	}
	switch {
	case len(a.base) < smallestDelta/2:
		a.method = whole
	case a.method == byName:
		want.Bases, want.Curious = bases, !a.advised && !a.fromSource
	default:
		want.Signature = delta.Sign(a.base)
	}
	return want
}

// olderFromSource reads a source's version of the file around a block. For the
// home to know it by name it must be whole chunks; a signature is cheaper with
// less margin.
func (f *Fetcher) olderFromSource(ctx context.Context, a *attempt) (base []byte, chunks []content.Ref) {
	if !f.Sources.Active() {
		return nil, nil
	}
	margin := int64(content.ChunkSize)
	if a.method == bySignature {
		margin /= 8
	}
	from := max(0, a.piece.Offset-margin)
	until := a.piece.Offset + content.ChunkSize + margin
	if a.method == bySignature {
		until = a.piece.End() + margin
	}
	// A source's first answers are slow, and doing without a base costs traffic as well as time.
	const leniency = 4
	base, _ = f.Sources.Older(ctx, a.want(), from, until-from, leniency*f.linkCost(a.flight, true))
	if a.method == byName {
		for chunk := range slices.Chunk(base, content.ChunkSize) {
			chunks = append(chunks, content.ChunkRef(chunk))
		}
	}
	return base, chunks
}
