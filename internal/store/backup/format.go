// Package backup keeps copies of a server's store in a folder. A backup is a
// list of pages of the store's records, and pages and content alike are blocks
// in packs, so that backups share whatever has not changed. No file is changed
// once it has its name. The package does not know what the records mean;
// docs/internals/backup-format.md has the formats.
package backup

import (
	"bytes"
	"encoding/binary"
	"fmt"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	version      = 1
	preambleSize = 8 + 4
	sumSize      = 32
)

// A magic starts each kind of file.
type magic string

const (
	folderMagic   magic = "CFS-BKUP"
	packMagic     magic = "CFS-BPAK"
	manifestMagic magic = "CFS-BMAN"
)

func (m magic) preamble() []byte { return binary.LittleEndian.AppendUint32([]byte(m), version) }

// after returns what follows the preamble.
func (m magic) after(data []byte) ([]byte, error) {
	if len(data) < preambleSize || string(data[:len(m)]) != string(m) {
		return nil, kv.ErrDamaged
	} else if found := binary.LittleEndian.Uint32(data[len(m):]); found != version {
		return nil, fmt.Errorf("it is from another version (%d); upgrade cfs", found)
	}
	return data[preambleSize:], nil
}

func withSum(data []byte) []byte {
	sum := blake3.Sum256(data)
	return append(data, sum[:]...)
}

// withoutSum reverses withSum.
func withoutSum(data []byte) ([]byte, error) {
	end := len(data) - sumSize
	if end < 0 {
		return nil, kv.ErrDamaged
	} else if sum := blake3.Sum256(data[:end]); !bytes.Equal(sum[:], data[end:]) {
		return nil, kv.ErrDamaged
	}
	return data[:end], nil
}
