package record

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"maps"
	"math"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

const (
	magic   = "CaravanFS carry\n"
	version = 1
	// MaxPath is the length of the longest path that an Entry can hold.
	MaxPath = 4095
)

var (
	// ErrDamaged says that a record's header or snapshot is cut short or altered.
	ErrDamaged = errors.New("the record of what was carried is damaged")
	// ErrNewer says that a record is in a format that a later release defined.
	ErrNewer = errors.New("the record of what was carried is from a newer version")

	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Encode returns the whole of r, to which changes can be appended.
func (r *Record) Encode() []byte {
	var w wire.Writer
	w.Fixed(r.ID[:])
	w.Text(r.Volume)
	w.Text(r.Folder)
	w.Uint(uint64(r.MaxFile))
	w.Uint(uint64(len(r.Entries)))
	data := appendFrame(binary.LittleEndian.AppendUint16([]byte(magic), version), w.Buf)
	for _, at := range slices.Sorted(maps.Keys(r.Entries)) {
		data = r.Entries[at].Append(data)
	}
	return data
}

// Append adds e's encoding to data.
func (e Entry) Append(data []byte) []byte {
	var w wire.Writer
	w.Uint(uint64(e.Kind))
	w.Text(e.Path)
	if e.Origin == e.Path {
		e.Origin = ""
	}
	w.Text(e.Origin)
	w.Uint(uint64(e.Offset))
	w.Bool(e.Foreign)
	for _, v := range []Version{e.Base, e.Next} {
		if w.Bool(v.Valid); v.Valid {
			w.Uint(uint64(v.Content.Size))
			w.Fixed(v.Content.Digest[:])
			w.Uint(uint64(v.Source.Size))
			w.Int(v.Source.Mtime)
			w.Int(v.Source.Ctime)
			w.Uint(v.Source.Inode)
		}
	}
	return appendFrame(data, w.Buf)
}

func appendFrame(data, body []byte) []byte {
	start := len(data)
	data = append(binary.LittleEndian.AppendUint16(data, uint16(len(body))), body...)
	return binary.LittleEndian.AppendUint32(data, crc32.Checksum(data[start:], castagnoli))
}

// An Extent says what followed a record's snapshot.
type Extent struct {
	// Changes counts the entries that were appended.
	Changes int
	// Torn says that they end in a broken one, after which nothing may be appended.
	Torn bool
}

// Read reads a record, up to its end or to the first broken change.
func Read(from io.Reader) (*Record, Extent, error) {
	in := &frames{Reader: bufio.NewReader(from)}
	r, snapshot, err := in.header()
	if err != nil {
		return nil, Extent{}, err
	}
	for read := 0; ; read++ {
		e, err := in.entry()
		ended, torn := errors.Is(err, io.EOF), errors.Is(err, ErrDamaged)
		switch {
		case err == nil:
			r.Apply(e)
		case !ended && !torn:
			return nil, Extent{}, err
		case read < snapshot:
			return nil, Extent{}, ErrDamaged
		default:
			return r, Extent{read - snapshot, torn}, nil
		}
	}
}

type frames struct {
	*bufio.Reader
	buf [2 + math.MaxUint16 + 4]byte
}

func (f *frames) fill(buf []byte) error {
	_, err := io.ReadFull(f, buf)
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return ErrDamaged
	}
	return err
}

func (f *frames) next() (*wire.Reader, error) {
	if err := f.fill(f.buf[:2]); err != nil {
		return nil, err
	}
	end := 2 + int(binary.LittleEndian.Uint16(f.buf[:]))
	if err := f.fill(f.buf[2 : end+4]); err != nil {
		return nil, err
	}
	if crc32.Checksum(f.buf[:end], castagnoli) != binary.LittleEndian.Uint32(f.buf[end:]) {
		return nil, ErrDamaged
	}
	return wire.NewReader(f.buf[2:end]), nil
}

func (f *frames) header() (r *Record, snapshot int, err error) {
	start := f.buf[:len(magic)+2]
	if err := f.fill(start); err != nil {
		return nil, 0, err
	}
	switch found := binary.LittleEndian.Uint16(start[len(magic):]); {
	case string(start[:len(magic)]) != magic || found < version:
		return nil, 0, ErrDamaged
	case found > version:
		return nil, 0, fmt.Errorf("%w (%d)", ErrNewer, found)
	}
	fields, err := f.next()
	if err != nil {
		return nil, 0, err
	}
	r = &Record{Entries: map[string]Entry{}}
	fields.Fixed(r.ID[:])
	r.Volume, r.Folder, r.MaxFile = fields.Text(MaxPath), fields.Text(MaxPath), int64(fields.UpTo(content.MaxSize))
	snapshot = int(fields.UpTo(math.MaxInt32))
	if fields.Close() != nil || r.MaxFile != 0 && r.MaxFile < content.ChunkSize {
		return nil, 0, ErrDamaged
	}
	return r, snapshot, nil
}

func (f *frames) entry() (Entry, error) {
	if _, err := f.Peek(1); err != nil {
		return Entry{}, err
	}
	r, err := f.next()
	if err != nil {
		return Entry{}, err
	}
	e := Entry{
		Kind: Kind(r.UpTo(uint64(Part))), Path: r.Text(MaxPath), Origin: r.Text(MaxPath),
		Offset: int64(r.UpTo(content.MaxSize)), Foreign: r.Bool(), Base: readVersion(r), Next: readVersion(r),
	}
	if e.Origin == "" {
		e.Origin = e.Path
	}
	if r.Close() != nil || !inside(e.Path) || !inside(e.Origin) || e.Offset%content.ChunkSize != 0 || e.Offset != 0 && e.Kind != Part {
		return Entry{}, ErrDamaged
	}
	return e, nil
}

func readVersion(r *wire.Reader) (v Version) {
	if v.Valid = r.Bool(); v.Valid {
		v.Content.Size = int64(r.UpTo(content.MaxSize))
		r.Fixed(v.Content.Digest[:])
		v.Source = Stamp{Size: int64(r.UpTo(content.MaxSize)), Mtime: r.Int(), Ctime: r.Int(), Inode: r.Uint()}
	}
	return v
}

func inside(at string) bool {
	return at != "." && filepath.IsLocal(at) && path.Clean(at) == at && !strings.Contains(at, "\x00")
}
