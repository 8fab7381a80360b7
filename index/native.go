package index

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"math"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// docs/internals/index-format.md describes the layout.
const (
	nativeMagic   = "CaravanFS index\n"
	nativeVersion = 1
	maxPath       = 4095
	maxRecord     = 16 << 10
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// WritePart writes an index with the same header, and the entries that keep accepts. Only a Native index can.
func (x *Index) WritePart(out io.Writer, keep func(Entry) bool) error {
	if x.Format != Native {
		return fmt.Errorf("an index in the format %s cannot be written in part", x.Format)
	}
	var entries []Entry
	for i := range x.Len() {
		if e := x.Entry(i); keep(e) {
			entries = append(entries, e)
		}
	}
	return writeNative(out, x.Header, entries)
}

func writeNative(out io.Writer, h Header, entries []Entry) error {
	sum := crc32.New(castagnoli)
	// Errors stick to a bufio.Writer, so only Flush is checked.
	w := bufio.NewWriterSize(io.MultiWriter(out, sum), 256<<10)
	var record wire.Writer
	emit := func() {
		_, _ = w.Write(binary.LittleEndian.AppendUint16(w.AvailableBuffer(), uint16(len(record.Buf))))
		_, _ = w.Write(record.Buf)
		record.Buf = record.Buf[:0]
	}
	_, _ = w.Write(binary.LittleEndian.AppendUint16([]byte(nativeMagic), nativeVersion))
	record.Fixed(h.ID[:])
	record.Int(toNanos(h.Built))
	record.Text(h.Tree)
	record.Text(h.AbsoluteTree)
	record.Fixed(h.listing[:])
	emit()
	for i := range entries {
		e := &entries[i]
		record.Text(e.Path)
		record.Uint(uint64(e.Size))
		record.Int(toNanos(e.ModTime))
		record.Fixed(e.Digest[:])
		record.Fixed(e.SHA1[:])
		record.Text(e.Origin)
		record.Uint(uint64(e.Offset))
		emit()
		for j := range e.Chunks {
			_, _ = w.Write(e.Chunks[j][:])
		}
	}
	emit()
	if err := w.Flush(); err != nil {
		return err
	}
	return binary.Write(out, binary.LittleEndian, sum.Sum32())
}

func readNative(in *bufio.Reader, x *Index) (err error) {
	r := nativeReader{in: in}
	if x.Header, err = r.header(); err != nil {
		return err
	}
	for {
		record, err := r.record()
		if err != nil {
			return err
		}
		if len(record) == 0 {
			return r.trailer()
		}
		e, err := r.entry(record)
		if err != nil {
			return err
		}
		x.entries.add(e)
	}
}

// A nativeReader keeps the checksum of what it has consumed.
type nativeReader struct {
	in  *bufio.Reader
	sum uint32
}

// take returns the next n bytes, which stay valid until the next call.
func (r *nativeReader) take(n int) ([]byte, error) {
	b, err := r.in.Peek(n)
	if err != nil {
		return nil, cutShort(err)
	}
	r.sum = crc32.Update(r.sum, castagnoli, b)
	_, err = r.in.Discard(n)
	return b, err
}

func (r *nativeReader) record() ([]byte, error) {
	b, err := r.take(2)
	if err != nil {
		return nil, err
	}
	n := int(binary.LittleEndian.Uint16(b))
	if n > maxRecord {
		return nil, ErrDamaged
	}
	return r.take(n)
}

func (r *nativeReader) header() (Header, error) {
	start, err := r.take(len(nativeMagic) + 2)
	if err != nil {
		return Header{}, err
	}
	if version := binary.LittleEndian.Uint16(start[len(nativeMagic):]); version > nativeVersion {
		return Header{}, fmt.Errorf("%w (%d)", ErrNewer, version)
	}
	record, err := r.record()
	if err != nil {
		return Header{}, err
	}
	h := Header{Format: Native}
	fields := wire.NewReader(record)
	fields.Fixed(h.ID[:])
	h.Built = fromNanos(fields.Int())
	h.Tree = fields.Text(maxPath)
	h.AbsoluteTree = fields.Text(maxPath)
	fields.Fixed(h.listing[:])
	if fields.Close() != nil {
		return Header{}, ErrDamaged
	}
	return h, nil
}

func (r *nativeReader) entry(record []byte) (Entry, error) {
	var e Entry
	fields := wire.NewReader(record)
	e.Path = fields.Text(maxPath)
	e.Size = int64(fields.UpTo(content.MaxSize))
	e.ModTime = fromNanos(fields.Int())
	fields.Fixed(e.Digest[:])
	fields.Fixed(e.SHA1[:])
	e.Origin = fields.Text(maxPath)
	e.Offset = int64(fields.UpTo(content.MaxSize))
	if fields.Close() != nil || !staysInside(e.Path) {
		return Entry{}, ErrDamaged
	}
	for range listedChunks(e.Size) {
		digest, err := r.take(content.DigestSize)
		if err != nil {
			return Entry{}, err
		}
		e.Chunks = append(e.Chunks, content.Digest(digest))
	}
	return e, nil
}

func (r *nativeReader) trailer() error {
	want := r.sum
	got, err := r.take(4)
	if err != nil {
		return err
	}
	if binary.LittleEndian.Uint32(got) != want {
		return ErrDamaged
	}
	if _, err = r.in.ReadByte(); err == nil {
		return ErrDamaged
	} else if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// checksumHolds checks a whole file without parsing it.
func checksumHolds(f io.ReaderAt) bool {
	// The CRC-32C of any message followed by its own CRC is this constant.
	const residue = 0x48674bc7
	sum := crc32.New(castagnoli)
	_, err := io.Copy(sum, io.NewSectionReader(f, 0, math.MaxInt64))
	return err == nil && sum.Sum32() == residue
}

// listedChunks is how many chunk digests an entry of the given size has.
func listedChunks(size int64) int64 {
	if size <= content.ChunkSize {
		return 0
	}
	return (size + content.ChunkSize - 1) / content.ChunkSize
}

// staysInside is like fs.ValidPath, but allows names that are not UTF-8.
func staysInside(path string) bool {
	for name := range strings.SplitSeq(path, "/") {
		if name == "" || name == "." || name == ".." {
			return false
		}
	}
	return strings.IndexByte(path, 0) < 0
}
