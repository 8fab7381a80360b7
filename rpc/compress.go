package rpc

import (
	"io"

	"google.golang.org/grpc/encoding"

	"github.com/caravanfs/caravanfs/internal/parcel"
)

func init() { encoding.RegisterCompressor(compressor{}) }

// compressor packs single messages of names and operations. Content is
// compressed as a stream instead, across its messages.
type compressor struct{}

func (compressor) Name() string { return string(Zstd) }

func (compressor) Compress(w io.Writer) (io.WriteCloser, error) {
	return parcel.Compress(w, parcel.Balanced), nil
}

func (compressor) Decompress(r io.Reader) (io.Reader, error) { return parcel.Decompress(r) }
