package content

import (
	"crypto/sha1"
	"errors"
	"io"
	"sync"
)

// Sums are all the hashes of one file.
type Sums struct {
	Ref  Ref
	SHA1 SHA1
	// Chunks has the digest of each chunk, in order.
	Chunks []Digest
}

var chunkBuffers = sync.Pool{New: func() any { return new([ChunkSize]byte) }}

// Discard is a Saver for callers that want only hashes.
func Discard(Ref, []byte) error { return nil }

// Split reads r to its end and hands every block to save, each recipe after
// its pieces.
func Split(r io.Reader, save Saver) (Sums, error) {
	buf := chunkBuffers.Get().(*[ChunkSize]byte)
	defer chunkBuffers.Put(buf)
	var (
		sums  Sums
		size  int64
		whole = sha1.New()
	)
	for n := ChunkSize; n == ChunkSize; {
		var err error
		n, err = io.ReadFull(r, buf[:])
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil && !errors.Is(err, io.ErrUnexpectedEOF) {
			return Sums{}, err
		}
		chunk := buf[:n]
		ref := ChunkRef(chunk)
		if !ref.IsHole() {
			if err := save(ref, chunk); err != nil {
				return Sums{}, err
			}
		}
		whole.Write(chunk)
		sums.Chunks = append(sums.Chunks, ref.Digest)
		size += int64(n)
	}
	whole.Sum(sums.SHA1[:0])
	var err error
	sums.Ref, err = Assemble(size, sums.Chunks, save)
	return sums, err
}
