package logdisk

import (
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// The tables describe the stable blocks, and so change with the commits of rounds.
const (
	tableFiles  = 'F' // file → fileState
	tableBlocks = 'O' // file, offset → block, length
	tableErased = 'Z' // block → nothing
	keyUnused   = 'N' // → the first block that was never written
	keySeal     = 'S' // → the last Seal
	// These change on their own.
	keyProtected = 'P' // → the last Seal that every site has applied
	keyFrontier  = 'T' // → the recovered Seal, while there are blocks beyond it
	keyLog       = 'L' // → the log's identity
)

func key(table byte, numbers ...uint64) []byte {
	key := []byte{table}
	for _, number := range numbers {
		key = binary.BigEndian.AppendUint64(key, number)
	}
	return key
}

func encode(message proto.Message) []byte {
	data, _ := proto.Marshal(message) // it has no strings, which alone can fail
	return data
}

// seal returns nil if the key has none.
func (d *Disk) seal(which byte) (*sitepb.Seal, error) {
	value, err := d.table.Get(key(which))
	if errors.Is(err, kv.ErrNotFound) {
		return nil, nil
	}
	seal := new(sitepb.Seal)
	return seal, errors.Join(err, proto.Unmarshal(value, seal))
}

func (d *Disk) number(which byte) (uint64, error) {
	value, err := d.table.Get(key(which))
	if errors.Is(err, kv.ErrNotFound) {
		return 0, nil
	}
	number, _ := binary.Uvarint(value)
	return number, err
}

func putNumber(batch *kv.Batch, which byte, number uint64) {
	batch.Put(key(which), binary.AppendUvarint(nil, number))
}

// beyond reports whether a segment's byte is past the end of a seal.
func beyond(seal *sitepb.Seal, file uint64, offset int64) bool {
	return seal != nil && (file > seal.Last || file == seal.Last && offset >= seal.Length)
}

// A fileState says how much of a file has been put on the logical disk.
type fileState struct {
	length int64
	// dead says that the last seal does without the file, so that its blocks are free.
	dead bool
}

func (f fileState) live() bool { return f.length > 0 && !f.dead }

func putFile(batch *kv.Batch, file uint64, f fileState) {
	var out wire.Writer
	out.Int(f.length)
	out.Bool(f.dead)
	batch.Put(key(tableFiles, file), out.Buf)
}

func decodeFile(value []byte) fileState {
	in := wire.NewReader(value)
	return fileState{in.Int(), in.Bool()}
}

func (d *Disk) files() (map[uint64]fileState, error) {
	files := map[uint64]fileState{}
	return files, d.table.Scan(key(tableFiles), key(tableFiles+1), func(key, value []byte) bool {
		files[binary.BigEndian.Uint64(key[1:])] = decodeFile(value)
		return true
	})
}

// A span is the bytes of a file that one block has.
type span struct {
	block, file    uint64
	offset, length int64
}

func (s span) key() []byte { return key(tableBlocks, s.file, uint64(s.offset)) }

func putSpan(batch *kv.Batch, s span) {
	var out wire.Writer
	out.Uint(s.block)
	out.Int(s.length)
	batch.Put(s.key(), out.Buf)
}

func (d *Disk) scanSpans(from, to []byte, visit func(span) bool) error {
	return d.table.Scan(from, to, func(key, value []byte) bool {
		in := wire.NewReader(value)
		return visit(span{block: in.Uint(), length: in.Int(), file: binary.BigEndian.Uint64(key[1:]), offset: int64(binary.BigEndian.Uint64(key[9:]))})
	})
}

// spans returns the first that start between two places.
func (d *Disk) spans(from span, toFile uint64, most int) (spans []span, err error) {
	err = d.scanSpans(from.key(), span{file: toFile}.key(), func(s span) bool {
		spans = append(spans, s)
		return len(spans) < most
	})
	return spans, err
}
