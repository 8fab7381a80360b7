// Package gitindex tells whether git has changed what its index stages, or has only refreshed it.
// The format is in git's gitformat-index(5).
package gitindex

import (
	"bytes"
	"encoding/binary"
	"slices"
)

// caches are the extensions that git can work out again.
var caches = []string{"TREE", "UNTR", "FSMN", "EOIE", "IEOT"}

// StagesSame reports whether two indexes differ only in what they have cached about the working files.
// It is false for anything that it cannot read.
func StagesSame(a, b []byte) bool {
	// An index does not say whether its hashes are SHA-1 or SHA-256, but only one reading comes out even.
	for _, hashSize := range []int{20, 32} {
		if staged := essence(a, hashSize); staged != nil && bytes.Equal(staged, essence(b, hashSize)) {
			return true
		}
	}
	return false
}

// essence returns an index without its caches and its checksum, or nil.
func essence(index []byte, hashSize int) []byte {
	const headSize = 12
	if len(index) < headSize+hashSize || string(index[:4]) != "DIRC" {
		return nil
	}
	version, entries := binary.BigEndian.Uint32(index[4:]), binary.BigEndian.Uint32(index[8:])
	kept, rest := slices.Clone(index[:headSize]), index[headSize:len(index)-hashSize]
	if version < 2 || version > 4 {
		return nil
	}
	// An entry begins with ten numbers from stat, of which only the mode is staged.
	const modeAt, statSize = 24, 40
	for range entries {
		size := entrySize(rest, statSize+hashSize, version)
		if size == 0 {
			return nil
		}
		kept = append(append(kept, rest[modeAt:modeAt+4]...), rest[statSize:size]...)
		rest = rest[size:]
	}
	for len(rest) > 0 {
		if len(rest) < 8 || uint64(binary.BigEndian.Uint32(rest[4:])) > uint64(len(rest)-8) {
			return nil
		}
		size := 8 + int(binary.BigEndian.Uint32(rest[4:]))
		if !slices.Contains(caches, string(rest[:4])) {
			kept = append(kept, rest[:size]...)
		}
		rest = rest[size:]
	}
	return kept
}

// entrySize returns that of the first entry in data, or zero if it is cut short.
func entrySize(data []byte, flagsAt int, version uint32) int {
	const extended, more = 0x40, 0x80
	nameAt := flagsAt + 2
	if len(data) < nameAt {
		return 0
	} else if data[flagsAt]&extended != 0 {
		nameAt += 2
	}
	if version == 4 {
		// A number comes first, which says how much of the last name to drop.
		for nameAt < len(data) && data[nameAt]&more != 0 {
			nameAt++
		}
		nameAt++
	}
	length := bytes.IndexByte(data[min(nameAt, len(data)):], 0)
	size := nameAt + length + 1
	if version < 4 {
		size = (size + 7) &^ 7
	}
	if length < 0 || size > len(data) {
		return 0
	}
	return size
}
