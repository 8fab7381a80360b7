package va

import (
	"crypto/rand"
	"crypto/subtle"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

const (
	headerFile = "header"
	magic      = "CFS-VIRA"
	version    = 3
	// A header is the magic, the version, the size, a random salt and a check of them all.
	checkedSize = len(magic) + 4 + 8 + 16
	headerSize  = checkedSize + 32
)

// A header is the one thing on a VA that is not encrypted.
type header [headerSize]byte

func newHeader(key *Key, size int64) header {
	h := binary.LittleEndian.AppendUint32([]byte(magic), 1)
	h = append(binary.LittleEndian.AppendUint64(h, uint64(size)), make([]byte, 16)...)
	_, _ = rand.Read(h[checkedSize-16:]) // never fails
	return header(append(h, key.derive("header", h)...)).as(version)
}

func (h header) version() uint32 { return binary.LittleEndian.Uint32(h[len(magic):]) }

// as returns the header with another version. Keys are derived from it as version 1, so that the version can be raised.
func (h header) as(version uint32) header {
	binary.LittleEndian.PutUint32(h[len(magic):], version)
	return h
}

// upgrade makes older releases refuse the VA by name, before it gets entries or packs that they would take for damage.
func (h header) upgrade(disk seglog.Disk) error {
	if h.version() == version {
		return nil
	}
	f, err := disk.Open(headerFile)
	if err != nil {
		return err
	}
	h = h.as(version)
	_, err = f.WriteAt(h[:], 0)
	return errors.Join(err, f.Sync(), f.Close())
}

func (h *header) size() int64 { return int64(binary.LittleEndian.Uint64(h[len(magic)+4:])) }

func (h *header) check(key *Key) error {
	switch found, first := h.version(), h.as(1); {
	case string(h[:len(magic)]) != magic || found == 0:
		return ErrDamaged
	case found > version:
		return fmt.Errorf("%w: it is from a newer version (%d); upgrade cfs", ErrRefused, found)
	case subtle.ConstantTimeCompare(h[checkedSize:], key.derive("header", first[:checkedSize])) != 1:
		return ErrWrongKey
	}
	return nil
}

func readHeader(disk seglog.Disk, key *Key) (h header, err error) {
	f, err := disk.Open(headerFile)
	if errors.Is(err, fs.ErrNotExist) {
		return h, ErrAbsent
	} else if err != nil {
		return h, err
	}
	defer func() { _ = f.Close() }()
	if _, err := f.ReadAt(h[:], 0); errors.Is(err, io.EOF) {
		return h, ErrDamaged
	} else if err != nil {
		return h, err
	}
	return h, h.check(key)
}

func (h *header) write(disk seglog.Disk) error {
	f, err := disk.Create(headerFile)
	if err != nil {
		return err
	}
	_, err = f.WriteAt(h[:], 0)
	return errors.Join(err, f.Sync(), f.Close(), disk.Sync())
}
