package logdisk

import (
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"maps"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// A draft is a round being put together.
type draft struct {
	*Disk
	node    *protocol.Node
	files   map[uint64]fileState
	writes  []protocol.Write
	effects kv.Batch

	// New blocks come from these, in order. Writing over a dead block saves erasing it.
	dead   []span
	erased []uint64
	unused uint64
}

func (r *draft) erase(spans []span) {
	for _, s := range spans {
		r.writes = append(r.writes, protocol.Write{Block: s.block})
		r.effects.Delete(s.key())
		r.effects.Put(key(tableErased, s.block), nil)
	}
}

// findRoom looks for so many free blocks.
func (r *draft) findRoom(blocks int) (err error) {
	for _, file := range slices.Sorted(maps.Keys(r.files)) {
		if r.files[file].dead && len(r.dead) < blocks {
			spans, err := r.spans(span{file: file}, file+1, blocks-len(r.dead))
			if err != nil {
				return err
			}
			r.dead = append(r.dead, spans...)
		}
	}
	r.unused, err = r.number(keyUnused)
	return errors.Join(err, r.table.Scan(key(tableErased), key(tableErased+1), func(key, _ []byte) bool {
		r.erased = append(r.erased, binary.BigEndian.Uint64(key[1:]))
		return len(r.erased) < blocks
	}))
}

func (r *draft) allocate() (block uint64) {
	switch {
	case len(r.dead) > 0:
		r.effects.Delete(r.dead[0].key())
		block, r.dead = r.dead[0].block, r.dead[1:]
	case len(r.erased) > 0:
		r.effects.Delete(key(tableErased, r.erased[0]))
		block, r.erased = r.erased[0], r.erased[1:]
	default:
		block, r.unused = r.unused, r.unused+1
	}
	return block
}

// ship adds what the logical disk lacks of a target, or so many blocks of that, and the seal if it all fits.
func (r *draft) ship(t *target, blocks int) error {
	var lacking []seglog.Extent
	needed := 0
	for _, e := range t.files {
		if rest := e.Length - r.files[e.ID].length; rest > 0 {
			// One more, in case it starts in a block that is partly full.
			lacking, needed = append(lacking, e), needed+int((rest+capacity-1)/capacity)+1
		}
	}
	if err := r.findRoom(min(needed, blocks)); err != nil {
		return err
	}
	for i, e := range lacking {
		var seal []byte
		if needed <= blocks && i == len(lacking)-1 {
			t.seal.Number = r.node.NextVersion()
			seal = encode(t.seal)
			r.noteSeal(t, seal)
		}
		// Without the seal, the last byte must be left to carry it later.
		if needed > blocks && i == len(lacking)-1 {
			e.Length -= (e.Length-r.files[e.ID].length-1)%capacity + 1
		}
		// No block may have bytes from both sides of a seal, should that one be the last.
		if err := r.shipFile(e, needed <= blocks, seal, blocks); err != nil {
			return err
		}
	}
	putNumber(&r.effects, keyUnused, r.unused)
	return nil
}

func (r *draft) noteSeal(t *target, seal []byte) {
	r.effects.Put(key(keySeal), seal)
	for _, file := range slices.Sorted(maps.Keys(r.files)) {
		if f := r.files[file]; !f.dead && !t.has(file) {
			putFile(&r.effects, file, fileState{f.length, true})
		}
	}
}

func (r *draft) shipFile(e seglog.Extent, mayAppend bool, seal []byte, blocks int) error {
	offset := r.files[e.ID].length
	if len(r.writes) == blocks || offset == e.Length {
		return nil
	}
	file, err := r.openAny(r.names(e.ID, offset))
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	// Whatever a power cut could take must not be in a checksum.
	if err := file.Sync(); err != nil {
		return err
	}
	for ; offset < e.Length && len(r.writes) < blocks; mayAppend = false {
		var (
			block   uint64
			place   *sitepb.Place
			content []byte
		)
		if mayAppend {
			block, place, content = r.lastBlock(e.ID, offset)
		}
		if place == nil {
			block, place = r.allocate(), &sitepb.Place{File: e.ID, Offset: offset}
		}
		piece := &sitepb.Piece{Length: uint32(min(e.Length-offset, int64(capacity-len(content)))), Nonce: make([]byte, nonceSize)}
		if _, _ = rand.Read(piece.Nonce); offset+int64(piece.Length) == e.Length {
			piece.Seal = seal
		}
		if content, err = r.key.appendPiece(content, block, e.ID, offset, piece, file); err != nil {
			return err
		}
		piece.Tag, place.Pieces, offset = bytes.Clone(lastTag(content)), append(place.Pieces, piece), offset+int64(piece.Length)
		r.writes = append(r.writes, protocol.Write{Block: block, Place: encode(place), Content: content})
		putSpan(&r.effects, span{block, e.ID, place.Offset, offset - place.Offset})
	}
	putFile(&r.effects, e.ID, fileState{length: offset})
	return nil
}

// lastBlock returns the block in which a file ends. It gives no place unless that is sound and has room.
func (r *draft) lastBlock(file uint64, end int64) (block uint64, _ *sitepb.Place, content []byte) {
	spans, err := r.spans(span{file: file, offset: max(0, end-layout.BlockSize)}, file+1, layout.BlockSize)
	if err != nil || len(spans) == 0 {
		return 0, nil, nil
	}
	block, place := spans[len(spans)-1].block, new(sitepb.Place)
	encoded, err := r.node.Place(block)
	if err == nil {
		content, err = r.Read(block, encoded)
	}
	if err != nil || len(content) > capacity-pieceCost || proto.Unmarshal(encoded, place) != nil {
		return 0, nil, nil
	}
	return block, place, content
}
