package checkpoint

import (
	"encoding/binary"
	"fmt"
	"maps"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

var format = record.Format{Magic: "CFS-CKPT", Version: 1}

const (
	frameHead = 8 // a checksum and a length
	maxOffset = 1 << 48
)

// appendFrame appends the table's segments that changed after a given save.
// Each frame's checksum continues the last one's, so that the remains of a
// file's earlier content are never taken for increments.
func appendFrame(buf []byte, t *Table, after uint64, chain uint32) ([]byte, uint32) {
	start := len(buf)
	out := wire.Writer{Buf: append(buf, make([]byte, frameHead)...)}
	for _, v := range []uint64{
		t.saves, uint64(t.Token), uint64(t.Base), t.Position.Seq, t.Position.Segment, uint64(t.Position.Offset),
	} {
		out.Uint(v)
	}
	for _, id := range slices.Sorted(maps.Keys(t.segments)) {
		if e := t.segments[id]; e.changed > after {
			for _, v := range []uint64{id, e.First, uint64(e.End), uint64(e.Size), uint64(e.Live)} {
				out.Uint(v)
			}
			out.Bytes(e.live)
		}
	}
	frame := out.Buf[start:]
	binary.LittleEndian.PutUint32(frame[4:], uint32(len(frame)-frameHead))
	chain = record.ChecksumAfter(chain, frame[4:])
	binary.LittleEndian.PutUint32(frame, chain)
	return out.Buf, chain
}

// parse returns the table as of a file's last sound frame.
func parse(name string, data []byte) (*Table, record.LogID, error) {
	log, err := format.Parse(name, data)
	if err != nil {
		return nil, 0, err
	}
	t, chain := NewTable(), uint32(log)
	for data = data[record.PreambleSize:]; len(data) >= frameHead; {
		size := frameHead + int64(binary.LittleEndian.Uint32(data[4:]))
		if size > int64(len(data)) {
			break
		}
		chain = record.ChecksumAfter(chain, data[4:size])
		if chain != binary.LittleEndian.Uint32(data) || !t.applyFrame(data[frameHead:size]) {
			break
		}
		data = data[size:]
	}
	if t.saves == 0 {
		return nil, 0, fmt.Errorf("%s: %w", name, kv.ErrDamaged)
	}
	t.unsaved = len(data) > 0
	return t, log, nil
}

func (t *Table) applyFrame(body []byte) bool {
	in := wire.NewReader(body)
	offset := func() int64 { return int64(in.UpTo(maxOffset)) }
	saves, token, base := in.Uint(), Token(in.Uint()), Token(in.Uint())
	position := record.Position{Seq: in.Uint(), Segment: in.Uint(), Offset: offset()}
	var entries []*entry
	for in.More() {
		e := &entry{changed: saves}
		e.ID, e.First, e.End, e.Size, e.Live = in.Uint(), in.Uint(), offset(), offset(), offset()
		e.live = slices.Clone(in.Bytes(math.MaxInt32))
		entries = append(entries, e)
	}
	if in.Err() != nil || saves <= t.saves {
		return false
	}
	t.saves, t.Token, t.Base, t.Position = saves, token, base, position
	for _, e := range entries {
		t.segments[e.ID] = e
	}
	for id, e := range t.segments {
		e.Sealed = id < position.Segment
	}
	return true
}
