// Package blockstream is how blocks travel: many in one stream, compressed
// together, each whole or as a delta.
package blockstream

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// Limits on a list of wants.
const (
	MaxWants = 8192
	MaxBases = 3
)

// A Want names a block, and what its receiver has that may be like it.
type Want struct {
	Ref content.Ref
	// Bases are chunks that, joined, are the base of a delta.
	Bases []content.Ref
	// Signature describes the base, for a sender that lacks those chunks.
	Signature []byte
	// Curious invites a Suggestion, if the bases turn out to be of little use.
	Curious bool
}

// isCurious is added to the count of a want's bases.
const isCurious = MaxBases + 1

// Prefer returns the bases to name, given those at a chunk's place and those that it was found to have bytes of.
func Prefer(around, found []content.Ref) []content.Ref {
	if !slices.ContainsFunc(found, func(ref content.Ref) bool { return !slices.Contains(around, ref) }) {
		return around
	}
	// A chunk that was edited in place has its own ends, and may have others' by chance.
	near := func(ref content.Ref) bool { return slices.Contains(around, ref) }
	far := slices.DeleteFunc(slices.Clone(found), near)
	bases := append(slices.DeleteFunc(slices.Clone(found), func(ref content.Ref) bool { return !near(ref) }), far...)
	return bases[:min(len(bases), MaxBases)]
}

// EncodeWants packs a list of wants.
func EncodeWants(wants ...Want) []byte {
	var w wire.Writer
	for _, want := range wants {
		volume.WriteRef(&w, want.Ref)
		count := uint64(len(want.Bases))
		if want.Curious {
			count += isCurious
		}
		w.Uint(count)
		for _, base := range want.Bases {
			volume.WriteRef(&w, base)
		}
		w.Bytes(want.Signature)
	}
	return w.Buf
}

// DecodeWants reverses EncodeWants.
func DecodeWants(data []byte) ([]Want, error) {
	var wants []Want
	r := wire.NewReader(data)
	for r.More() && len(wants) < MaxWants {
		want := Want{Ref: volume.ReadRef(r)}
		count := r.UpTo(MaxBases + isCurious)
		want.Curious = count >= isCurious
		for range count % isCurious {
			base := volume.ReadRef(r)
			if base.IsRecipe() {
				r.Fail()
			}
			want.Bases = append(want.Bases, base)
		}
		want.Signature = r.Bytes(delta.MaxSignature)
		wants = append(wants, want)
	}
	return wants, r.Close()
}

// EncodeRefs packs blocks as wants with no bases.
func EncodeRefs(refs []content.Ref) []byte {
	wants := make([]Want, len(refs))
	for i, ref := range refs {
		wants[i].Ref = ref
	}
	return EncodeWants(wants...)
}

// DecodeRefs reverses EncodeRefs.
func DecodeRefs(data []byte) ([]content.Ref, error) {
	wants, err := DecodeWants(data)
	refs := make([]content.Ref, len(wants))
	for i, want := range wants {
		refs[i] = want.Ref
	}
	return refs, err
}

// Join returns the bytes of some chunks, one after another.
func Join(chunks []content.Ref, load content.Loader) ([]byte, error) {
	var joined []byte
	for _, ref := range chunks {
		if ref.IsHole() {
			joined = append(joined, make([]byte, ref.Size)...)
			continue
		}
		chunk, err := load(content.Piece{Ref: ref})
		if err != nil || len(chunks) == 1 {
			return chunk, err
		}
		joined = append(joined, chunk...)
	}
	return joined, nil
}

// A Form says what a parcel holds.
type Form byte

const (
	// Whole is a block as it is.
	Whole Form = iota
	// Delta is a block as a delta from the want's bases, or from what its signature describes.
	Delta
	// Absent says that the sender lacks the block.
	Absent
	// UnknownBase says that the sender lacks the bases, and was given no signature.
	UnknownBase
	// Label is the packed want of the parcel that follows, in an upload.
	Label
	// Suggestion is packed refs of chunks that would be better bases, for a Curious want.
	Suggestion
)

// A Parcel is one item in a stream.
type Parcel struct {
	Form Form
	Data []byte
}

// Smaller returns block as the given delta if that is clearly shorter, else whole.
func Smaller(block, asDelta []byte) Parcel {
	if len(asDelta) < len(block)*7/8 {
		return Parcel{Delta, asDelta}
	}
	return Parcel{Whole, block}
}

// Open returns the block in p, checked against its hash.
func (p Parcel) Open(ref content.Ref, base []byte) ([]byte, error) {
	block := p.Data
	if p.Form == Delta {
		var err error
		if block, err = delta.Apply(base, p.Data, ref.BlockSize()); err != nil {
			return nil, content.ErrMismatch
		}
	}
	if p.Form > Delta || !ref.Matches(block) {
		return nil, content.ErrMismatch
	}
	return block, nil
}

// A Writer writes a stream of parcels.
type Writer struct {
	io.Writer
	close func() error
}

var buffers = sync.Pool{New: func() any { return bufio.NewWriterSize(nil, 128<<10) }}

// NewWriter starts a stream into w, whose writes must not outlive their slices.
func NewWriter(w io.Writer, effort Effort) *Writer {
	if effort == Plain {
		buffered := buffers.Get().(*bufio.Writer)
		buffered.Reset(w)
		return &Writer{buffered, sync.OnceValue(func() error {
			defer buffers.Put(buffered)
			defer buffered.Reset(nil)
			return buffered.Flush()
		})}
	}
	compressed := Compress(w, effort)
	return &Writer{compressed, compressed.Close}
}

// Put adds a parcel.
func (w *Writer) Put(p Parcel) error {
	if _, err := w.Write(binary.AppendUvarint([]byte{byte(p.Form)}, uint64(len(p.Data)))); err != nil {
		return err
	}
	_, err := w.Write(p.Data)
	return err
}

// Close ends the stream. Nothing may be written after it.
func (w *Writer) Close() error { return w.close() }

// A Reader reads a stream of parcels.
type Reader struct {
	in     *bufio.Reader
	broken error
}

// NewReader reads the stream in r.
func NewReader(r io.Reader, compressed bool) (*Reader, error) {
	return new(Reader).open(r, compressed)
}

func (r *Reader) open(stream io.Reader, compressed bool) (_ *Reader, err error) {
	if compressed {
		stream, err = Decompress(stream)
	}
	r.in = bufio.NewReader(stream)
	return r, err
}

// Receive reads the stream in the messages of a call.
func Receive[M interface{ GetData() []byte }](recv func() (M, error), compressed bool) (*Reader, error) {
	r := new(Reader)
	return r.open(Messages(func() ([]byte, error) {
		message, err := recv()
		if !errors.Is(err, io.EOF) {
			r.broken = err
		}
		return message.GetData(), err
	}), compressed)
}

// Broken returns the error of Receive's call, if that has failed. Any other from Next is the sender's fault.
func (r *Reader) Broken() error { return r.broken }

// Next returns the next parcel, or io.EOF at the stream's proper end.
func (r *Reader) Next() (Parcel, error) {
	form, err := r.in.ReadByte()
	if err != nil {
		return Parcel{}, err
	}
	size, err := binary.ReadUvarint(r.in)
	if err == nil && (size > content.ChunkSize || Form(form) > Suggestion) {
		err = wire.ErrMalformed
	}
	var data []byte
	if err == nil {
		data = make([]byte, size)
		_, err = io.ReadFull(r.in, data)
	}
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return Parcel{Form(form), data}, err
}

// A Sink makes a function that sends messages into a writer.
type Sink func([]byte) error

func (send Sink) Write(p []byte) (int, error) { return len(p), send(p) }

// Messages joins the messages that next returns into one stream of bytes.
func Messages(next func() ([]byte, error)) io.Reader { return &messages{next: next} }

type messages struct {
	next func() ([]byte, error)
	rest []byte
	end  error
}

func (m *messages) Read(p []byte) (int, error) {
	for len(m.rest) == 0 {
		if m.end != nil {
			return 0, m.end
		}
		m.rest, m.end = m.next()
	}
	n := copy(p, m.rest)
	m.rest = m.rest[n:]
	return n, nil
}
