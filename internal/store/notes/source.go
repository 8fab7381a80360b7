package notes

import (
	"crypto/rand"
	"errors"
	"fmt"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A source starts with its format, which is also that of its notes.
const (
	formatMagic = "CaravanFS import notes "
	format      = formatMagic + "2"
)

// MaxPath is the length of the longest path of a folder or a destination.
const MaxPath = 4096

var (
	// ErrNewer says that notes are in a format that this version does not know.
	ErrNewer = errors.New("the notes of the last import are in another format")
	// ErrBusy says that another import is using the same notes.
	ErrBusy = errors.New("another import of this folder is under way; run this one again when that has ended")
)

// A SourceID names a Source. It is random, except for Unclaimed.
type SourceID [16]byte

// Unclaimed stands for a server's notes in format 1, which do not say what folder they describe.
var Unclaimed SourceID

// NewSourceID draws an id.
func NewSourceID() (id SourceID) {
	_, _ = rand.Read(id[:]) // never fails
	return id
}

// A Machine tells one computer from others, without giving its name away.
type Machine [16]byte

// A Folder says where a folder was, and how to know it again after a move.
type Folder struct {
	Machine Machine
	Path    string
	// Inode and Born are as in a Stamp.
	Inode uint64
	Born  int64
}

// A Source is one folder that is imported to one place in a volume.
type Source struct {
	ID SourceID
	// Edition is random, and new with each write. It is zero until the server has the source.
	Edition uint64
	// Position is one of the volume's log that includes all that the notes describe.
	Position volume.Position
	Folder   Folder
	// Destination is the path in the volume that the import was given. It is empty for the top.
	Destination string
	// Replaced is the path of the last folder whose notes this one was told to take over.
	Replaced string
	// Served says that the server itself has imported the folder.
	Served bool
	// Partial says that the notes are still being copied in, or are being dropped.
	Partial bool
}

// Encode packs the source for a store or a message.
func (s Source) Encode() []byte {
	var w wire.Writer
	w.Text(format)
	w.Fixed(s.ID[:])
	w.Uint(s.Edition)
	w.Bytes(s.Position.Encode())
	w.Fixed(s.Folder.Machine[:])
	w.Text(s.Folder.Path)
	w.Uint(s.Folder.Inode)
	w.Int(s.Folder.Born)
	w.Text(s.Destination)
	w.Text(s.Replaced)
	w.Bool(s.Served)
	w.Bool(s.Partial)
	return w.Buf
}

// DecodeSource reverses Encode.
func DecodeSource(data []byte) (Source, error) {
	r := wire.NewReader(data)
	if err := checkFormat(r.Text(len(data)), format); err != nil {
		return Source{}, err
	}
	var s Source
	r.Fixed(s.ID[:])
	s.Edition = r.Uint()
	position, err := volume.DecodePosition(r.Bytes(len(data)))
	if err != nil {
		return Source{}, err
	}
	s.Position = position
	r.Fixed(s.Folder.Machine[:])
	s.Folder.Path = r.Text(MaxPath)
	s.Folder.Inode = r.Uint()
	s.Folder.Born = r.Int()
	s.Destination = r.Text(MaxPath)
	s.Replaced = r.Text(MaxPath)
	s.Served = r.Bool()
	s.Partial = r.Bool()
	return s, r.Close()
}

func checkFormat(found, wanted string) error {
	switch {
	case found == wanted:
		return nil
	case strings.HasPrefix(found, formatMagic):
		return fmt.Errorf("%w (%.40q); upgrade cfs", ErrNewer, found)
	}
	return wire.ErrMalformed
}
