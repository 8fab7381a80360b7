package record

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// PreambleSize is the size of the magic, version, log and checksum with which
// every file starts. Later versions keep this layout.
const PreambleSize = 24

// ErrNewer says that a file was written by a later release.
var ErrNewer = errors.New("from a newer version")

// A LogID is a random number that tells one log's files from another's.
type LogID uint64

// A Format is one kind of file.
type Format struct {
	Magic   string // eight bytes
	Version uint32
}

// SegmentFormat is the format of segment files.
var SegmentFormat = Format{Magic: "CFS-SEGM", Version: 1}

// Preamble returns the first bytes of a file of the given log.
func (f Format) Preamble(log LogID) []byte {
	buf := binary.LittleEndian.AppendUint32([]byte(f.Magic), f.Version)
	buf = binary.LittleEndian.AppendUint64(buf, uint64(log))
	return binary.LittleEndian.AppendUint32(buf, Checksum(buf))
}

// Parse checks the preamble of the named file, and returns its log. It fails
// with kv.ErrDamaged or ErrNewer.
func (f Format) Parse(name string, data []byte) (LogID, error) {
	if len(data) < PreambleSize || string(data[:8]) != f.Magic ||
		binary.LittleEndian.Uint32(data[20:]) != Checksum(data[:20]) {
		return 0, fmt.Errorf("%s: %w", name, kv.ErrDamaged)
	}
	if version := binary.LittleEndian.Uint32(data[8:]); version > f.Version {
		return 0, fmt.Errorf("%s is %w (%d); upgrade CaravanFS", name, ErrNewer, version)
	}
	return LogID(binary.LittleEndian.Uint64(data[12:])), nil
}
