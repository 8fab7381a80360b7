// Package cdb reads and writes constant databases as streams. It never looks a
// key up on disk, since a device may vanish between two reads.
package cdb

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
	"iter"
	"math"
)

const (
	tables = 256
	// HeaderSize is the offset of the first record.
	HeaderSize = tables * pairSize
	// MaxRecord bounds the length of a key and its value.
	MaxRecord = 8 << 10

	pairSize = 8
)

var (
	// ErrMalformed says that lengths or positions contradict each other.
	ErrMalformed = errors.New("malformed cdb file")
	// ErrTooLarge says that the records do not fit the format's 4 GiB.
	ErrTooLarge = errors.New("too many entries for a cdb file")
)

type pair struct{ first, second uint32 }

func parsePair(b []byte) pair {
	return pair{binary.LittleEndian.Uint32(b), binary.LittleEndian.Uint32(b[4:])}
}

func (p pair) append(b []byte) []byte {
	return binary.LittleEndian.AppendUint32(binary.LittleEndian.AppendUint32(b, p.first), p.second)
}

// Extent returns where the records end and where the file does, and whether
// start begins with a header whose tables follow each other.
func Extent(start []byte) (recordsEnd, fileEnd int64, ok bool) {
	if len(start) < HeaderSize {
		return 0, 0, false
	}
	recordsEnd = int64(parsePair(start).first)
	fileEnd = recordsEnd
	for i := range tables {
		table := parsePair(start[i*pairSize:])
		if int64(table.first) != fileEnd {
			return 0, 0, false
		}
		fileEnd += int64(table.second) * pairSize
	}
	return recordsEnd, fileEnd, recordsEnd >= HeaderSize
}

// Read calls visit for each record in order. Its arguments do not outlive the call.
func Read(r io.Reader, visit func(key, value []byte) error) error {
	buf := make([]byte, MaxRecord)
	if _, err := io.ReadFull(r, buf[:HeaderSize]); err != nil {
		return err
	}
	recordsEnd, fileEnd, ok := Extent(buf)
	if !ok {
		return ErrMalformed
	}
	for at := int64(HeaderSize); at < recordsEnd; {
		if _, err := io.ReadFull(r, buf[:pairSize]); err != nil {
			return err
		}
		lengths := parsePair(buf)
		size := int64(lengths.first) + int64(lengths.second)
		if at += pairSize + size; size > MaxRecord || at > recordsEnd {
			return ErrMalformed
		}
		if _, err := io.ReadFull(r, buf[:size]); err != nil {
			return err
		}
		if err := visit(buf[:lengths.first], buf[lengths.first:size]); err != nil {
			return err
		}
	}
	_, err := io.CopyN(io.Discard, r, fileEnd-recordsEnd)
	return err
}

// Write writes records, which it goes through twice: the header comes first
// and depends on them all.
func Write(out io.Writer, records iter.Seq2[[]byte, []byte]) error {
	var buckets [tables][]pair
	end := int64(HeaderSize)
	for key, value := range records {
		h := hash(key)
		buckets[h%tables] = append(buckets[h%tables], pair{h, uint32(end)})
		end += int64(pairSize + len(key) + len(value))
	}
	// Errors stick to a bufio.Writer, so only Flush is checked.
	w := bufio.NewWriter(out)
	put := func(p pair) { _, _ = w.Write(p.append(w.AvailableBuffer())) }
	for _, bucket := range buckets {
		put(pair{uint32(end), uint32(2 * len(bucket))})
		end += int64(2 * len(bucket) * pairSize)
	}
	if end > math.MaxUint32 {
		return ErrTooLarge
	}
	for key, value := range records {
		put(pair{uint32(len(key)), uint32(len(value))})
		_, _ = w.Write(key)
		_, _ = w.Write(value)
	}
	for _, bucket := range buckets {
		for _, slot := range spread(bucket) {
			put(slot)
		}
	}
	return w.Flush()
}

// spread lays a bucket out as a half-empty table with linear probing.
func spread(bucket []pair) []pair {
	slots := make([]pair, 2*len(bucket))
	// Resuming after a hash's last slot keeps many copies of one file linear.
	resume := map[uint32]int{}
	for _, p := range bucket {
		at, seen := resume[p.first]
		if !seen {
			at = int(p.first/tables) % len(slots)
		}
		for slots[at].second != 0 {
			at = (at + 1) % len(slots)
		}
		slots[at], resume[p.first] = p, at
	}
	return slots
}

func hash(key []byte) uint32 {
	h := uint32(5381)
	for _, b := range key {
		h = h*33 ^ uint32(b)
	}
	return h
}
