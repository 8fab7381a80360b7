package va

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// A Block is a chunk or a recipe, with its bytes.
type Block struct {
	content.Ref
	Data []byte
}

// A Pack is blocks that travel together.
type Pack struct {
	Name
	Blocks []Block
}

// Span is the pack's part of its stream.
func (p Pack) Span() Span {
	span := Span{p.Name, p.Number}
	for _, b := range p.Blocks {
		span.End += uint64(b.BlockSize())
	}
	return span
}

// Manifest lists the pack's blocks, from which a host that has them can make it again.
func (p Pack) Manifest() []byte {
	var w wire.Writer
	for _, b := range p.Blocks {
		volume.WriteRef(&w, b.Ref)
	}
	return w.Buf
}

// ParseManifest reverses Manifest, and leaves the blocks without data.
func ParseManifest(manifest []byte) (blocks []Block, err error) {
	r := wire.NewReader(manifest)
	for r.More() {
		b := Block{Ref: volume.ReadRef(r)}
		if blocks = append(blocks, b); !b.Valid() || b.IsHole() {
			r.Fail()
		}
	}
	if len(blocks) == 0 {
		r.Fail()
	}
	return blocks, r.Close()
}

// A place is where a block is.
type place struct {
	pack Name
	ref  content.Ref
}

// A storedBlock is a block as a pack on the device has it.
type storedBlock struct {
	ref content.Ref
	// form is the Data of a lineage.Form.
	form []byte
	// base is zero unless that is a delta from a block in another pack.
	base place
}

// encodePack starts a pack that has deltas with a zero, which no manifest's length is.
func encodePack(manifest []byte, blocks []storedBlock) []byte {
	size, deltas := len(manifest), false
	for _, b := range blocks {
		size, deltas = size+len(b.form), deltas || b.base != place{}
	}
	w := wire.Writer{Buf: make([]byte, 0, 8+size)}
	if deltas {
		w.Uint(0)
	}
	w.Bytes(manifest)
	for _, b := range blocks {
		if deltas {
			w.Uint(uint64(len(b.form)))
		}
		w.Fixed(b.form)
		if b.base != (place{}) {
			b.base.pack.Write(&w)
		}
	}
	return w.Buf
}

// decodePack checks no hash.
func decodePack(data []byte) ([]storedBlock, error) {
	r := wire.NewReader(data)
	manifest := r.Bytes(len(data))
	deltas := len(manifest) == 0
	if deltas {
		manifest = r.Bytes(len(data))
	}
	listed, err := ParseManifest(manifest)
	if err != nil {
		return nil, err
	}
	blocks := make([]storedBlock, len(listed))
	for i := 0; i < len(blocks) && r.Err() == nil; i++ {
		b := &blocks[i]
		b.ref = listed[i].Ref
		if deltas {
			b.form = r.Bytes(b.ref.BlockSize())
		} else {
			b.form = make([]byte, b.ref.BlockSize())
			r.Fixed(b.form)
		}
		if len(b.form) < b.ref.BlockSize() {
			link, _, err := lineage.DecodeLink(b.form)
			if err != nil {
				return nil, err
			}
			b.base = place{ReadName(r), link.Base}
		}
	}
	return blocks, r.Close()
}
