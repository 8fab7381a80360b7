package blockstream

import (
	"io"
	"sync"

	"github.com/klauspost/compress/zstd"
)

// An Effort is how hard to compress.
type Effort uint32

// The efforts, from none to the slowest.
const (
	Plain Effort = iota
	Fastest
	Balanced
	Better
	Best
)

// window bounds the memory that a stream can ask of its reader.
const window = 4 << 20

var (
	encoders [Best + 1]sync.Pool
	decoders sync.Pool
)

// EffortFor returns the effort at which compressing keeps just ahead of a link
// of the given bytes a second.
func EffortFor(rate float64) Effort {
	switch {
	case rate > 40<<20:
		return Plain
	case rate > 12<<20:
		return Fastest
	case rate > 4<<20:
		return Balanced
	case rate > 200<<10:
		return Better
	}
	return Best
}

type compressor struct {
	*zstd.Encoder
	effort Effort
}

// Compress returns a zstd stream into w. The effort is not Plain.
func Compress(w io.Writer, effort Effort) io.WriteCloser {
	effort = min(effort, Best)
	e, _ := encoders[effort].Get().(*zstd.Encoder)
	if e == nil {
		// The options are constant, and valid. TLS and the hashes make a CRC needless.
		e, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.EncoderLevel(effort)), zstd.WithWindowSize(window),
			zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false), zstd.WithLowerEncoderMem(true))
	}
	e.Reset(w)
	return &compressor{e, effort}
}

func (c *compressor) Close() error {
	if c.Encoder == nil {
		return nil
	}
	err := c.Encoder.Close()
	encoders[c.effort].Put(c.Encoder)
	c.Encoder = nil
	return err
}

type decompressor struct {
	decoder *zstd.Decoder
	end     error
}

// Decompress reads a zstd stream from r.
func Decompress(r io.Reader) (io.Reader, error) {
	d, _ := decoders.Get().(*zstd.Decoder)
	if d == nil {
		var err error
		d, err = zstd.NewReader(nil, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(window), zstd.WithDecoderLowmem(false))
		if err != nil {
			return nil, err
		}
	}
	// Hiding r's type keeps the decoder from unpacking a whole buffer at once.
	return &decompressor{decoder: d}, d.Reset(struct{ io.Reader }{r})
}

func (d *decompressor) Read(p []byte) (n int, err error) {
	if d.end != nil {
		return 0, d.end
	}
	if n, d.end = d.decoder.Read(p); d.end != nil && d.decoder.Reset(nil) == nil {
		decoders.Put(d.decoder)
	}
	return n, d.end
}
