package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/checkpoint"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

const (
	sumsPrefix   = 's'
	sumsPerValue = 240
	// stampSize is past a quarter page, so that bbolt never inlines the bucket.
	stampSize = pageSize/4 + 64
)

var (
	format     = record.Format{Magic: "CFS-INDX", Version: 1}
	bucketName = []byte("seglog")
	stampKey   = []byte("z")
)

// A Stamp says what an index file holds: every change up to Position, and
// perhaps some of those from there to the checkpoint that Token names.
type Stamp struct {
	Token    checkpoint.Token
	Position record.Position
}

// A version is the file as of one transaction. The stamp's checksum covers the
// list of sums, and the list covers every block.
type version struct {
	tree    *tree
	txid    int
	log     record.LogID
	stamp   Stamp
	sums    []uint32
	readers sync.WaitGroup
}

func sumsKey(chunk int) []byte {
	return binary.BigEndian.AppendUint32([]byte{sumsPrefix}, uint32(chunk))
}

func encodeSums(sums []uint32) []byte {
	buf := make([]byte, 0, 4*len(sums))
	for _, sum := range sums {
		buf = binary.LittleEndian.AppendUint32(buf, sum)
	}
	return buf
}

// encodeStamp returns the stamp's value, given the encoded list of sums.
func (v *version) encodeStamp(sums []byte) []byte {
	out := wire.Writer{Buf: format.Preamble(v.log)}
	at := v.stamp.Position
	for _, field := range []uint64{uint64(v.stamp.Token), at.Seq, at.Segment, uint64(at.Offset)} {
		out.Uint(field)
	}
	out.Fixed(make([]byte, stampSize-4-len(out.Buf)))
	return binary.LittleEndian.AppendUint32(out.Buf, record.ChecksumAfter(record.Checksum(sums), out.Buf))
}

// readVersion reads and checks a tree's stamp and list of sums.
func readVersion(name string, t *tree, txid int) (*version, error) {
	w := &walker{tree: t}
	if err := w.seek(sumsKey(0)); err != nil {
		return nil, err
	}
	var sums []byte
	for chunk := 0; ; chunk++ {
		key, value, err := w.next()
		if err != nil {
			return nil, err
		}
		if !bytes.Equal(key, sumsKey(chunk)) {
			v, err := parseStamp(name, value, sums)
			if err == nil {
				v.tree, v.txid = t, txid
			}
			return v, err
		}
		sums = append(sums, value...)
	}
}

func parseStamp(name string, data, sums []byte) (*version, error) {
	log, err := format.Parse(name, data)
	if errors.Is(err, kv.ErrDamaged) {
		return nil, damaged("it has no stamp")
	} else if err != nil {
		return nil, err
	}
	in := fields(data[record.PreambleSize:])
	v := &version{log: log, sums: make([]uint32, len(sums)/4)}
	v.stamp.Token = checkpoint.Token(in.uint())
	v.stamp.Position = record.Position{Seq: in.uint(), Segment: in.uint(), Offset: int64(in.uint())}
	if !bytes.Equal(data, v.encodeStamp(sums)) {
		return nil, damaged("its stamp fails its checksum")
	}
	for i := range v.sums {
		v.sums[i] = binary.LittleEndian.Uint32(sums[4*i:])
	}
	return v, nil
}
