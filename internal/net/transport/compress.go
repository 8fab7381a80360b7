package transport

import (
	"io"

	"github.com/klauspost/compress/zstd"
	"google.golang.org/grpc/encoding"

	"github.com/caravanfs/caravanfs/internal/net/blockstream"
)

func init() { encoding.RegisterCompressor(compressor{}) }

// compressor packs single messages of names and operations. Content is
// compressed as a stream instead, across its messages.
type compressor struct{}

func (compressor) Name() string { return string(Zstd) }

func (compressor) Compress(w io.Writer) (io.WriteCloser, error) { return &packer{out: w}, nil }

// brief is the size below which a table of codes gains nothing. Making one
// would be half the cost of telling a client of a change.
const brief = 256

// The options are constant, and valid.
var briefEncoder, _ = zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithNoEntropyCompression(true),
	zstd.WithEncoderCRC(false), zstd.WithWindowSize(zstd.MinWindowSize), zstd.WithZeroFrames(true))

// A packer holds a message back until it knows whether that is brief.
type packer struct {
	out    io.Writer
	held   []byte
	stream io.WriteCloser
}

func (p *packer) Write(data []byte) (int, error) {
	if p.stream == nil && len(p.held)+len(data) < brief {
		p.held = append(p.held, data...)
		return len(data), nil
	} else if p.stream == nil {
		p.stream = blockstream.Compress(p.out, blockstream.Balanced)
		if _, err := p.stream.Write(p.held); err != nil {
			return 0, err
		}
	}
	return p.stream.Write(data)
}

func (p *packer) Close() error {
	if p.stream != nil {
		return p.stream.Close()
	}
	_, err := p.out.Write(briefEncoder.EncodeAll(p.held, nil))
	return err
}

func (compressor) Decompress(r io.Reader) (io.Reader, error) { return blockstream.Decompress(r) }
