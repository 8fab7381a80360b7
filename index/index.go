// Package index builds and reads the files that say which content a device
// holds: CaravanFS's own indexes, Coda's, and checksum lists.
//
// An index is a set of hints. Its files may have changed since it was written,
// and it may come from a stranger, so readers trust neither its hashes nor its
// paths. This package knows nothing of volumes, servers or caches.
package index

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"os"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// DefaultName is the name of the index that a folder keeps of itself.
const DefaultName = ".caravanfs-index"

// openFlags do not wait for a writer if a FIFO has taken a file's place.
const openFlags = os.O_RDONLY | syscall.O_NONBLOCK

// A Format is a kind of index file.
type Format string

const (
	// Native is CaravanFS's own format. Only it holds sizes, times and chunks.
	Native Format = "index"
	// Coda is the format of Coda's mklka, which holds SHA-1 hashes.
	Coda Format = "coda"
	// List is a checksum list such as SHA1SUMS or B3SUMS. It is only read.
	List Format = "list"
)

var (
	// ErrDamaged says that an index is cut short or has been altered.
	ErrDamaged = errors.New("the index is damaged")
	// ErrNewer says that an index is in a format that a later release defined.
	ErrNewer = errors.New("the index is from a newer version")
	// ErrNotIndex says that a file is in none of the formats.
	ErrNotIndex = errors.New("not an index or a checksum list in UTF-8")
)

// An Entry describes one file. What its format does not hold is zero.
type Entry struct {
	// Path is slash-separated. In a Native index it lies inside the tree; in
	// the others it may also be absolute or start with "../".
	Path    string
	Size    int64
	ModTime time.Time
	// Digest names the whole content. From a List it is any 256-bit hash, and
	// names the content only if that is BLAKE3 and the file fits one chunk.
	Digest content.Digest
	SHA1   content.SHA1
	// Chunks has the digest of each chunk of a file that has more than one.
	Chunks []content.Digest

	// Origin is the path that the file stands for, if the device could not
	// hold it under that name or in one piece.
	Origin string
	// Offset is where in Origin this part starts: a multiple of the chunk size.
	Offset int64
}

// A Header describes an index as a whole. Only Format is set unless it is Native.
type Header struct {
	Format Format
	// ID is random and survives rebuilding, so it recognises a device anywhere.
	ID [16]byte
	// Built is when the tree was listed.
	Built time.Time
	// Tree leads from the index's folder to the indexed one, slash-separated.
	// It is empty if no relative path does.
	Tree string
	// AbsoluteTree is where the indexed folder was, unless Tree is ".".
	AbsoluteTree string

	listing listingDigest
}

// An Index is an index file held in memory, at about 100 bytes a file.
// It never changes, and is safe for concurrent use.
type Index struct {
	Header
	entries table
}

// Len is the number of entries.
func (x *Index) Len() int { return x.entries.count }

// Entry returns the i-th entry. Callers do not change its Chunks.
func (x *Index) Entry(i int) Entry { return x.entries.get(i) }

// Read reads an index in any format, which it tells from the content.
func Read(r io.Reader) (*Index, error) {
	in := bufio.NewReaderSize(r, 128<<10)
	format, err := sniff(in)
	if err != nil {
		return nil, err
	}
	x := &Index{Header: Header{Format: format}}
	switch format {
	case Native:
		err = readNative(in, x)
	case Coda:
		err = readCoda(in, x)
	default:
		err = readList(in, x)
	}
	if err != nil {
		return nil, err
	}
	return x, nil
}

// ReadHeader reads only the start of an index, and so cannot vouch for it:
// whatever is in no other format counts as a List.
func ReadHeader(r io.Reader) (Header, error) {
	in := bufio.NewReaderSize(r, maxRecord)
	format, err := sniff(in)
	if err != nil || format != Native {
		return Header{Format: format}, err
	}
	return (&nativeReader{in: in}).header()
}

// Load reads the index in a file.
func Load(path string) (*Index, error) {
	f, err := os.OpenFile(path, openFlags, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	return Read(f)
}

func sniff(in *bufio.Reader) (Format, error) {
	start, err := in.Peek(codaSniffSize)
	switch {
	case err != nil && !errors.Is(err, io.EOF):
		return "", err
	case bytes.HasPrefix(start, []byte(nativeMagic)):
		return Native, nil
	case looksLikeCoda(start):
		return Coda, nil
	}
	return List, nil
}

// cutShort turns an early end of input into ErrDamaged and keeps I/O errors.
func cutShort(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrDamaged
	}
	return err
}
