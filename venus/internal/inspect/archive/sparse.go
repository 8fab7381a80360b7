package archive

import (
	"archive/tar"
	"bytes"
	"cmp"
	"fmt"
	"io"
	"slices"
	"strconv"
)

const (
	blockSize = 512
	// maxRegions keeps a sparse entry's map under the 1 MiB that Go's archive/tar will read.
	maxRegions = 25_000
)

var zeros [32 << 10]byte

// addFile writes a regular file, as a sparse entry in the PAX format 1.0 if it has holes.
func (w *Writer) addFile(h tar.Header, from io.ReaderAt, data []Range) error {
	regions := regionsOf(data, h.Size)
	var stored int64
	for _, r := range regions {
		stored += r.Length
	}
	if stored == h.Size {
		if err := w.tar.WriteHeader(&h); err != nil {
			return err
		}
		return copyRegions(w.tar, from, regions, data)
	}
	head, err := sparseHead(h, regions, stored)
	if err != nil {
		return err
	}
	// The entry goes past the tar writer, which must first pad the one before it.
	if err := w.tar.Flush(); err != nil {
		return err
	}
	if _, err := w.out.Write(head); err != nil {
		return err
	}
	if err := copyRegions(w.out, from, regions, data); err != nil {
		return err
	}
	return writeZeros(w.out, padding(stored))
}

// sparseHead returns what precedes a sparse entry's data: its headers and its map.
func sparseHead(h tar.Header, regions []Range, stored int64) ([]byte, error) {
	// An empty region at the end tells GNU tar how long a file is that ends in a hole.
	regionMap := fmt.Appendln(nil, len(regions)+1)
	for _, r := range regions {
		regionMap = fmt.Appendf(regionMap, "%d\n%d\n", r.Offset, r.Length)
	}
	regionMap = fmt.Appendf(regionMap, "%d\n0\n", h.Size)
	regionMap = append(regionMap, zeros[:padding(int64(len(regionMap)))]...)

	// archive/tar drops the records that mark an entry as sparse. So they are written under a stand-in of the
	// same length, which no path can contain, and then renamed. No checksum covers them.
	const prefix, standIn = "GNU.sparse.", "GNU//parse."
	h.PAXRecords = map[string]string{
		standIn + "major": "1", standIn + "minor": "0",
		standIn + "name": h.Name, standIn + "realsize": strconv.FormatInt(h.Size, 10),
	}
	// A tar that does not know the format unpacks the map and the data under this name.
	h.Name, h.Size = "GNUSparseFile.0/sparse", int64(len(regionMap))+stored
	var headers bytes.Buffer
	if err := tar.NewWriter(&headers).WriteHeader(&h); err != nil {
		return nil, err
	}
	return append(bytes.ReplaceAll(headers.Bytes(), []byte(standIn), []byte(prefix)), regionMap...), nil
}

func padding(size int64) int64 { return -size & (blockSize - 1) }

// regionsOf returns the parts of a file to store. They cover its data in whole blocks, since GNU tar
// reads each region from the start of a block and archive/tar does not.
func regionsOf(data []Range, size int64) (regions []Range) {
	for _, r := range data {
		start, end := r.Offset&^(blockSize-1), min(r.end()+padding(r.end()), size)
		if last := len(regions) - 1; last >= 0 && start <= regions[last].end() {
			start, regions = regions[last].Offset, regions[:last]
		}
		regions = append(regions, Range{start, end - start})
	}
	if len(regions) <= maxRegions {
		return regions
	}
	// The smallest holes are stored as zeros.
	holes := complement(regions, size)
	slices.SortStableFunc(holes, func(a, b Range) int { return cmp.Compare(b.Length, a.Length) })
	holes = holes[:maxRegions-1]
	slices.SortFunc(holes, func(a, b Range) int { return cmp.Compare(a.Offset, b.Offset) })
	return complement(holes, size)
}

// copyRegions writes regions back to back. It reads only the data, and fills the rest with zeros.
func copyRegions(out io.Writer, from io.ReaderAt, regions, data []Range) error {
	buffer := make([]byte, len(zeros))
	for _, region := range regions {
		at := region.Offset
		for ; len(data) > 0 && data[0].Offset < region.end(); data = data[1:] {
			r := data[0]
			if err := writeZeros(out, r.Offset-at); err != nil {
				return err
			}
			copied, err := io.CopyBuffer(out, io.NewSectionReader(from, r.Offset, r.Length), buffer)
			if err != nil {
				return err
			}
			if copied < r.Length {
				return io.ErrUnexpectedEOF
			}
			at = r.end()
		}
		if err := writeZeros(out, region.end()-at); err != nil {
			return err
		}
	}
	return nil
}

func writeZeros(out io.Writer, count int64) error {
	for ; count > 0; count -= int64(len(zeros)) {
		if _, err := out.Write(zeros[:min(count, int64(len(zeros)))]); err != nil {
			return err
		}
	}
	return nil
}
