package sums

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"io/fs"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
)

const (
	// The folder's format has the version, and covers these files too.
	noteMagic    = "CFS-GEOP"
	noteHead     = len(noteMagic) + 4
	slotsPerFile = 1 << 14
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func crc(data []byte) uint32 { return crc32.Checksum(data, castagnoli) }

// writeNote durably replaces a file by one message. A crash can leave neither.
func writeNote(disk seglog.Disk, name string, message proto.Message) error {
	data, err := proto.MarshalOptions{}.MarshalAppend(append([]byte(noteMagic), 0, 0, 0, 0), message)
	if err != nil {
		return err
	}
	binary.LittleEndian.PutUint32(data[len(noteMagic):], crc(data[noteHead:]))
	file, err := disk.Create(name)
	if err != nil {
		return err
	}
	_, err = file.WriteAt(data, 0)
	if err := errors.Join(err, file.Sync(), file.Close()); err != nil {
		// A full disk needs the room back.
		_ = disk.Remove(name)
		return err
	}
	return disk.Sync()
}

// readNote reports whether the file is whole, and then makes sure that it stays.
func readNote(disk seglog.Disk, name string, message proto.Message) (bool, error) {
	file, err := disk.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	} else if err != nil {
		return false, err
	}
	defer func() { _ = file.Close() }()
	size, err := file.Size()
	if err != nil {
		return false, err
	}
	data, err := io.ReadAll(io.NewSectionReader(file, 0, size))
	if err != nil || len(data) < noteHead || !bytes.HasPrefix(data, []byte(noteMagic)) ||
		binary.LittleEndian.Uint32(data[len(noteMagic):]) != crc(data[noteHead:]) {
		return false, err
	}
	return true, errors.Join(proto.Unmarshal(data[noteHead:], message), file.Sync(), disk.Sync())
}

func removeNote(disk seglog.Disk, name string) error {
	if err := disk.Remove(name); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

func locate(slot uint64) (name string, offset int64) {
	return fmt.Sprintf("%08x.sums", slot/slotsPerFile), int64(slot % slotsPerFile * layout.BlockSize)
}

// readSlot returns what it can read, for the caller to verify.
func readSlot(disk seglog.Disk, slot uint64, length uint32) ([]byte, error) {
	name, offset := locate(slot)
	file, err := disk.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	content := make([]byte, min(length, layout.BlockSize))
	n, _ := file.ReadAt(content, offset)
	return content[:n], file.Close()
}

// A slotWriter overwrites checksum blocks. After a failure it does nothing.
type slotWriter struct {
	disk    seglog.Disk
	files   []seglog.File
	name    string // of the last of them
	written bool
	err     error
}

func (w *slotWriter) write(slot uint64, content []byte) {
	name, offset := locate(slot)
	if w.err != nil {
		return
	} else if name != w.name {
		file, err := w.disk.Open(name)
		if errors.Is(err, fs.ErrNotExist) {
			file, err = w.disk.Create(name)
		}
		if w.err = err; err != nil {
			return
		}
		w.files, w.name, w.written = append(w.files, file), name, true
	}
	_, w.err = w.files[len(w.files)-1].WriteAt(content, offset)
}

// finish makes the writes durable.
func (w *slotWriter) finish() error {
	for _, file := range w.files {
		w.err = errors.Join(w.err, file.Sync(), file.Close())
	}
	if w.err != nil || !w.written {
		return w.err
	}
	return w.disk.Sync()
}
