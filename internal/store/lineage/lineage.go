// Package lineage stores a block at about the cost of what is new in it: as a delta from an older block, or from zeros.
// It knows nothing of where blocks are kept. Whoever keeps a delta must keep its base.
//
// The versions of a block count their generations from the last one that needs no base. A generation rests on the one
// whose number is its own without the lowest set bit. So a thousand versions need only ten deltas for any read.
package lineage

import (
	"bytes"
	"errors"
	"fmt"
	"math/bits"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// MaxDepth is the most bases that one read needs.
	MaxDepth       = 10
	lastGeneration = 1<<MaxDepth - 1
	// smallest is the size of the smallest block that is worth a second read.
	smallest = 2 << 10
	// A base may be widestBase times as large as its block.
	widestBase = 4
)

// ErrNoBase says that a block cannot be read, since a block that it rests on is missing.
var ErrNoBase = fmt.Errorf("the base of a delta is missing: %w", kv.ErrDamaged)

var zeros [content.ChunkSize]byte

// A Link says what a stored block rests on. It is zero for a block that needs no base.
type Link struct {
	Base       content.Ref
	Generation uint
}

// Depth is the most bases that a read of the block needs. It is always greater than the base's own depth.
func (l Link) Depth() int { return bits.OnesCount(l.Generation) }

// Encode gives the bytes that start a stored delta.
func (l Link) Encode() []byte {
	var w wire.Writer
	w.Uint(uint64(l.Generation))
	if l.Generation > 0 {
		volume.WriteRef(&w, l.Base)
	}
	return w.Buf
}

// DecodeLink reverses Encode, and returns what follows the link.
func DecodeLink(data []byte) (l Link, rest []byte, err error) {
	r := wire.NewReader(data)
	l.Generation = uint(r.UpTo(lastGeneration))
	if l.Generation > 0 {
		l.Base = volume.ReadRef(r)
	}
	rest = r.Rest()
	if r.Err() != nil || l.Generation > 0 && l.Base.IsHole() {
		return Link{}, nil, fmt.Errorf("a delta does not name its base: %w", kv.ErrDamaged)
	}
	return l, rest, nil
}

// A Form is a block as it is stored. Data of the block's own length is the block. Any other is a link and a delta.
type Form struct {
	Link
	Data []byte
}

// Alone returns the smallest form of a block that needs no base.
func Alone(block []byte) Form {
	whole := Form{Data: block}
	if len(block) < smallest || !mostlyZeros(block) {
		return whole
	}
	return whole.orDelta(block, Link{}, zeros[:len(block)])
}

// mostlyZeros is far quicker than an attempt at a delta.
func mostlyZeros(block []byte) bool {
	const run = 128
	count := 0
	for at := 0; at+run <= len(block); at += run {
		if bytes.Equal(block[at:at+run], zeros[:run]) {
			count += run
		}
	}
	return 2*count > len(block)
}

// orDelta returns the block as a delta if that takes under half the room of f, and else f.
func (f Form) orDelta(block []byte, l Link, base []byte) Form {
	data := append(l.Encode(), delta.Encode(base, block)...)
	if 2*len(data) < len(f.Data) {
		return Form{l, data}
	}
	return f
}

// A Getter returns the Data of stored forms, as kv.GetAll does.
type Getter func([]content.Ref) []kv.Got

// After returns the form for a block that is probably an edit of another. Older may be a hole, missing or damaged.
func After(older, ref content.Ref, block []byte, get Getter) Form {
	if !suits(older, ref) {
		return Alone(block)
	}
	get = remembering(get)
	above, err := linkOf(older, get)
	next := Link{older, above.Generation + 1}
	for steps := 0; err == nil && steps < MaxDepth && above.Depth() >= next.Depth(); steps++ {
		next.Base = above.Base
		above, err = linkOf(next.Base, get)
	}
	if err != nil || next.Generation > lastGeneration || above.Depth() >= next.Depth() {
		return Alone(block)
	}
	return On(next, ref, block, get)
}

// On returns a block as a delta with the given link, if its base is sound and that saves room.
func On(l Link, ref content.Ref, block []byte, get Getter) Form {
	alone := Alone(block)
	if !suits(l.Base, ref) {
		return alone
	}
	base := read([]content.Ref{l.Base}, get, l.Depth()-1)[0]
	if base.Err != nil || !l.Base.Matches(base.Value) {
		return alone
	}
	return alone.orDelta(block, l, base.Value)
}

// suits lets a recipe rest only on one that covers no more of a file. Going from large to
// small then meets a recipe before both its pieces and its base, as a collection must.
func suits(base, ref content.Ref) bool {
	switch {
	case base.IsHole() || base == ref || base.IsRecipe() != ref.IsRecipe():
		return false
	case ref.IsRecipe() && base.Size > ref.Size:
		return false
	}
	return ref.BlockSize() >= smallest && base.BlockSize() <= widestBase*ref.BlockSize()
}

func linkOf(ref content.Ref, get Getter) (Link, error) {
	got := get([]content.Ref{ref})[0]
	if got.Err != nil || len(got.Value) == ref.BlockSize() {
		return Link{}, got.Err
	}
	l, _, err := DecodeLink(got.Value)
	return l, err
}

// remembering is for a caller that asks for one block at a time, and for some twice.
func remembering(get Getter) Getter {
	known := map[content.Ref]kv.Got{}
	return func(refs []content.Ref) []kv.Got {
		got, ok := known[refs[0]]
		if !ok {
			got = get(refs)[0]
			known[refs[0]] = got
		}
		return []kv.Got{got}
	}
}

// Read returns blocks, with one call of get for each level of bases. It checks no hash.
// A block whose base is missing or damaged gives kv.ErrDamaged.
func Read(refs []content.Ref, get Getter) []kv.Got { return read(refs, get, MaxDepth) }

func read(refs []content.Ref, get Getter, depth int) []kv.Got {
	type waiter struct {
		block, base int
		steps       []byte
	}
	var (
		got     = get(refs)
		waiters []waiter
		bases   []content.Ref
		places  = map[content.Ref]int{}
	)
	for i, ref := range refs {
		if got[i].Err != nil || len(got[i].Value) == ref.BlockSize() {
			continue
		}
		l, steps, err := DecodeLink(got[i].Value)
		switch {
		case err != nil:
			got[i] = kv.Got{Err: err}
		case l.Generation == 0:
			got[i] = apply(ref, kv.Got{Value: zeros[:ref.BlockSize()]}, steps)
		case depth == 0:
			got[i] = kv.Got{Err: fmt.Errorf("a chain of deltas has no end: %w", kv.ErrDamaged)}
		default:
			if _, asked := places[l.Base]; !asked {
				places[l.Base], bases = len(bases), append(bases, l.Base)
			}
			waiters = append(waiters, waiter{i, places[l.Base], steps})
		}
	}
	if len(bases) == 0 {
		return got
	}
	below := read(bases, get, depth-1)
	for _, w := range waiters {
		got[w.block] = apply(refs[w.block], below[w.base], w.steps)
	}
	return got
}

func apply(ref content.Ref, base kv.Got, steps []byte) kv.Got {
	if errors.Is(base.Err, kv.ErrNotFound) {
		return kv.Got{Err: ErrNoBase}
	} else if base.Err != nil {
		return base
	}
	block, err := delta.Apply(base.Value, steps, ref.BlockSize())
	if err != nil {
		return kv.Got{Err: fmt.Errorf("the delta of block %v does not fit its base: %w", ref, kv.ErrDamaged)}
	}
	return kv.Got{Value: block}
}
