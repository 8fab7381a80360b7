package backup

import (
	"bufio"
	"bytes"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/klauspost/compress/zstd"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	packSuffix = ".pack"
	// headSize is that of a digest, the size that it covers, and the length stored.
	headSize    = content.DigestSize + 8 + 4
	trailerSize = sumSize + 4
	// A pack ends at packSize, or after packTime, which bound what a kill or a power cut costs.
	packSize = 32 << 20
	packTime = 30 * time.Second
)

// Neither fails with these options.
var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderConcurrency(1), zstd.WithEncoderCRC(false))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecoderMaxMemory(4*content.ChunkSize))
		return d
	})
)

// An entry is a block in a pack. It is compressed if it is shorter than the block.
type entry struct {
	content.Ref
	offset, length uint32
}

func (e entry) appendHead(to []byte) []byte {
	to = binary.LittleEndian.AppendUint64(append(to, e.Digest[:]...), uint64(e.Size))
	return binary.LittleEndian.AppendUint32(to, e.length)
}

// parseHead reads the head that stands, or is said to stand, at an offset.
func parseHead(head []byte, at uint32) (entry, bool) {
	e := entry{offset: at + headSize, length: binary.LittleEndian.Uint32(head[content.DigestSize+8:])}
	e.Digest, e.Size = content.Digest(head), int64(binary.LittleEndian.Uint64(head[content.DigestSize:]))
	return e, e.Valid() && !e.IsHole() && int64(e.length) <= int64(e.BlockSize()) && at < 1<<31
}

// hasHead reports whether the head before the block says what the index does.
func (e entry) hasHead(pack io.ReaderAt) bool {
	head := make([]byte, headSize)
	_, err := pack.ReadAt(head, int64(e.offset-headSize))
	return err == nil && bytes.Equal(head, e.appendHead(nil))
}

// read returns the block if it matches its hash. A disk's error is not damage: it may pass.
func (e entry) read(pack io.ReaderAt) ([]byte, error) {
	block := make([]byte, e.length)
	_, err := pack.ReadAt(block, int64(e.offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	} else if err == nil && len(block) < e.BlockSize() {
		block, err = unpacker().DecodeAll(block, make([]byte, 0, e.BlockSize()))
	}
	if err != nil || !e.Matches(block) {
		return nil, kv.ErrDamaged
	}
	return block, nil
}

// listPack returns a pack's entries from its index. If that is damaged it finds
// as many as it can from their own heads, and reports the pack as not intact.
func listPack(pack io.ReaderAt, size int64) (entries []entry, intact bool) {
	preamble := make([]byte, preambleSize)
	_, _ = pack.ReadAt(preamble, 0) // what is not read is not the preamble
	_, errPreamble := packMagic.after(preamble)
	index, err := readIndex(pack, size)
	head := make([]byte, headSize)
	for at := uint32(preambleSize); err != nil || len(index) > 0; {
		if err == nil {
			head, index = index[:headSize], index[headSize:]
		} else if _, err := pack.ReadAt(head, int64(at)); err != nil {
			return entries, false
		}
		e, ok := parseHead(head, at)
		// The index, which follows the last block, starts with the first head again.
		if !ok || err != nil && len(entries) > 0 && e.Ref == entries[0].Ref {
			return entries, false
		}
		entries, at = append(entries, e), e.offset+e.length
	}
	return entries, errPreamble == nil
}

func readIndex(pack io.ReaderAt, size int64) ([]byte, error) {
	var count [4]byte
	if _, err := pack.ReadAt(count[:], max(0, size-4)); err != nil {
		return nil, err
	}
	length := int64(binary.LittleEndian.Uint32(count[:])) * headSize
	if length == 0 || length > packSize+headSize || length+trailerSize > size {
		return nil, kv.ErrDamaged
	}
	index := make([]byte, length+sumSize)
	if _, err := pack.ReadAt(index, size-length-trailerSize); err != nil {
		return nil, err
	}
	return withoutSum(index)
}

// A packWriter fills a file that has no pack's name until it is whole and durable.
type packWriter struct {
	file    *os.File
	out     *bufio.Writer
	entries []entry
	size    uint32
	started time.Time
}

func newPackWriter(dir string) (*packWriter, error) {
	file, err := os.CreateTemp(dir, tempPattern)
	if err != nil {
		return nil, err
	}
	w := &packWriter{file: file, out: bufio.NewWriterSize(file, 1<<20), size: preambleSize, started: time.Now()}
	_, _ = w.out.Write(packMagic.preamble()) // the error sticks
	return w, nil
}

func (w *packWriter) add(ref content.Ref, block []byte) error {
	if packed := packer().EncodeAll(block, make([]byte, 0, len(block))); len(packed) < len(block) {
		block = packed
	}
	e := entry{ref, w.size + headSize, uint32(len(block))}
	_, _ = w.out.Write(e.appendHead(nil))
	_, err := w.out.Write(block)
	w.entries, w.size = append(w.entries, e), e.offset+e.length
	return err
}

func (w *packWriter) full() bool { return w.size >= packSize || time.Since(w.started) >= packTime }

// finish returns the pack's name.
func (w *packWriter) finish() (string, error) {
	var index []byte
	for _, e := range w.entries {
		index = e.appendHead(index)
	}
	_, _ = w.out.Write(binary.LittleEndian.AppendUint32(withSum(index), uint32(len(w.entries))))
	name := strings.ToLower(rand.Text()) + packSuffix
	err := errors.Join(w.out.Flush(), w.file.Sync(), w.file.Close())
	if err == nil {
		err = os.Rename(w.file.Name(), filepath.Join(filepath.Dir(w.file.Name()), name))
	}
	if err != nil {
		_ = os.Remove(w.file.Name())
	}
	return name, err
}
