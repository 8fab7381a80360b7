package logdisk

import (
	"crypto/aes"
	"crypto/cipher"
	"encoding/binary"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// A block is a row of pieces, which hold adjacent bytes of one file:
//
//	length (4) | nonce (16) | encrypted: file, offset, seal, bytes | tag (16)
//
// A version that adds a piece keeps the earlier ones, so its delta is no longer than the piece.
const (
	nonceSize = 16
	tagSize   = 16
	pieceHead = 4 + nonceSize
	maxSeal   = 6 * (1 + binary.MaxVarintLen64)
	// pieceCost is the most that a piece takes beyond its bytes.
	pieceCost = pieceHead + 2*binary.MaxVarintLen64 + 1 + maxSeal + tagSize
	capacity  = layout.BlockSize - pieceCost
)

// A Key encrypts one site's blocks.
type Key [32]byte

// Each nonce gives a key of its own, since GCM's 12 bytes are too few to draw at random for ever.
func (k *Key) aead(nonce []byte) cipher.AEAD {
	var derived [32]byte
	blake3.DeriveKey("CaravanFS 2026-12 geoplex piece", append(k[:], nonce...), derived[:])
	block, _ := aes.NewCipher(derived[:])
	aead, _ := cipher.NewGCM(block)
	return aead
}

var onlyIV = make([]byte, 12)

// position binds a piece to where it lies on the logical disk.
func position(block uint64, at int) []byte {
	return binary.LittleEndian.AppendUint64(nil, block*layout.BlockSize+uint64(at))
}

// appendPiece encrypts bytes of a file onto a block's content. It ignores the piece's tag.
func (k *Key) appendPiece(content []byte, block, file uint64, offset int64, piece *sitepb.Piece, from io.ReaderAt) ([]byte, error) {
	start := len(content)
	out := wire.Writer{Buf: append(slices.Grow(content, pieceCost+int(piece.Length)), 0, 0, 0, 0)}
	out.Fixed(piece.Nonce)
	out.Uint(file)
	out.Uint(uint64(offset))
	out.Bytes(piece.Seal)
	content = out.Buf[:len(out.Buf)+int(piece.Length)]
	if n, err := from.ReadAt(content[len(out.Buf):], offset); n < int(piece.Length) {
		return nil, fmt.Errorf("%w (%w)", kv.ErrDamaged, err)
	}
	plain := content[start+pieceHead:]
	binary.LittleEndian.PutUint32(content[start:], uint32(len(plain)+tagSize))
	return k.aead(piece.Nonce).Seal(content[:start+pieceHead], onlyIV, plain, position(block, start)), nil
}

func lastTag(content []byte) []byte { return content[len(content)-tagSize:] }

// open decrypts a block, whose trailing zeros may have been trimmed. It gives no place for one of zeros.
func (k *Key) open(block uint64, content []byte) (place *sitepb.Place, data []byte, err error) {
	wrong := fmt.Errorf("block %d does not decrypt with this site's key: %w", block, kv.ErrDamaged)
	end := len(content)
	content = append(slices.Clip(content), make([]byte, pieceHead+tagSize)...)
	for at := 0; at < end; {
		size := int64(binary.LittleEndian.Uint32(content[at:]))
		if size < tagSize || size > int64(len(content)-at-pieceHead) {
			return nil, nil, wrong
		}
		nonce, sealed := content[at+4:at+pieceHead], content[at+pieceHead:][:size]
		plain, err := k.aead(nonce).Open(nil, onlyIV, sealed, position(block, at))
		if err != nil {
			return nil, nil, wrong
		}
		in := wire.NewReader(plain)
		file, offset, seal := in.Uint(), int64(in.UpTo(math.MaxInt64)), in.Bytes(maxSeal)
		if place == nil {
			place = &sitepb.Place{File: file, Offset: offset}
		}
		if in.Err() != nil || file != place.File || offset != place.Offset+int64(len(data)) {
			return nil, nil, wrong
		}
		bytes := in.Rest()
		place.Pieces = append(place.Pieces, &sitepb.Piece{Length: uint32(len(bytes)), Nonce: nonce, Tag: lastTag(sealed), Seal: seal})
		data, at = append(data, bytes...), at+pieceHead+int(size)
	}
	return place, data, nil
}
