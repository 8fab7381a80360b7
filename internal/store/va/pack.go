package va

import (
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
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

func (p Pack) encode() []byte {
	manifest, span := p.Manifest(), p.Span()
	w := wire.Writer{Buf: make([]byte, 0, 8+len(manifest)+int(span.End-span.Number))}
	w.Bytes(manifest)
	for _, b := range p.Blocks {
		w.Fixed(b.Data)
	}
	return w.Buf
}

func decodePack(name Name, data []byte) (Pack, error) {
	r := wire.NewReader(data)
	blocks, err := ParseManifest(r.Bytes(len(data)))
	if err != nil {
		return Pack{}, err
	}
	for i := range blocks {
		if r.Err() == nil {
			blocks[i].Data = make([]byte, blocks[i].BlockSize())
			r.Fixed(blocks[i].Data)
		}
		if !blocks[i].Matches(blocks[i].Data) {
			r.Fail()
		}
	}
	return Pack{name, blocks}, r.Close()
}
