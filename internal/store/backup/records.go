package backup

import (
	"bufio"
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A page ends after a key whose checksum is a multiple of keysPerPage, so a
// change moves no other page's bounds.
const keysPerPage = 256

// maxField is far above any key or small value that a server writes.
const maxField = 64 << 20

// A Record is one key of a store. It has a Value, or else it is a blob and names its Block.
type Record struct {
	Key, Value []byte
	Block      content.Ref
}

// IsBlob reports whether the record stands for a block.
func (r Record) IsBlob() bool { return !r.Block.IsHole() }

// A pager cuts a run of records into pages, each of at most a chunk.
type pager struct {
	// emit must not keep the page.
	emit func(page []byte) error
	page wire.Writer
}

// Add takes the next record.
func (p *pager) Add(r Record) error {
	action, value := kv.Put, r.Value
	if r.IsBlob() {
		action, value = kv.PutBlob, r.Block.AppendKey(nil)
	}
	p.page.Uint(uint64(action))
	p.page.Bytes(r.Key)
	p.page.Bytes(value)
	if crc32.ChecksumIEEE(r.Key)%keysPerPage == 0 || len(p.page.Buf) >= pageBytes {
		return p.flush()
	}
	return nil
}

// flush ends the page.
func (p *pager) flush() error {
	for rest := p.page.Buf; len(rest) > 0; {
		size := min(len(rest), pageBytes)
		if err := p.emit(append([]byte{pageMark}, rest[:size]...)); err != nil {
			return err
		}
		rest = rest[size:]
	}
	p.page.Buf = p.page.Buf[:0]
	return nil
}

const (
	// pageMark starts every page, since one that was all zeros would have no block.
	pageMark  = version
	pageBytes = content.ChunkSize - 1
)

// runsOf groups pages so that each run starts and ends with a whole record. Only a full page can end within one.
func runsOf(pages []content.Ref) (runs [][]content.Ref) {
	start := 0
	for i, page := range pages {
		if page.Size < content.ChunkSize || i == len(pages)-1 {
			runs, start = append(runs, pages[start:i+1]), i+1
		}
	}
	return runs
}

// readRecords visits the records in the joined pages, without their marks. Visit may keep them.
func readRecords(pages io.Reader, visit func(Record) error) error {
	in := bufio.NewReader(pages)
	for {
		action, err := in.ReadByte()
		if errors.Is(err, io.EOF) {
			return nil
		}
		var r Record
		if err == nil {
			r.Key, err = readField(in)
		}
		if err == nil {
			r.Value, err = readField(in)
		}
		if err != nil {
			return err
		}
		sound := kv.Action(action) == kv.Put
		if kv.Action(action) == kv.PutBlob {
			r.Block, sound = content.ParseKey(r.Value)
			r.Value, sound = nil, sound && r.IsBlob()
		}
		if !sound || len(r.Key) == 0 {
			return wire.ErrMalformed
		} else if err := visit(r); err != nil {
			return err
		}
	}
}

func readField(in *bufio.Reader) ([]byte, error) {
	size, err := binary.ReadUvarint(in)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || size > maxField {
		return nil, wire.ErrMalformed
	} else if err != nil {
		return nil, err
	}
	var field []byte
	for left := int(size); left > 0 && err == nil; left -= content.ChunkSize {
		start := len(field)
		field = append(field, make([]byte, min(left, content.ChunkSize))...)
		_, err = io.ReadFull(in, field[start:])
	}
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		err = wire.ErrMalformed
	}
	return field, err
}
