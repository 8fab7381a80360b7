// Package archive writes tar archives in which holes stay holes, and in which a file that is only partly
// at hand cannot be mistaken for the whole. It knows nothing of where content comes from.
package archive

import (
	"archive/tar"
	"bytes"
	"fmt"
	"io"
	"path"
	"strings"
)

// A Range is a part of a file.
type Range struct{ Offset, Length int64 }

func (r Range) end() int64 { return r.Offset + r.Length }

// Content is a file's bytes, which may not change while it is being added.
type Content interface {
	Size() int64
	// Ranges lists, each in order and without overlaps, the data that can be read and the parts that
	// are out of reach. All else is a hole.
	Ranges() (data, missing []Range)
	// ReadAt is asked only for bytes within one range of data.
	io.ReaderAt
}

// An Outcome says how much of a file an archive has.
type Outcome int

// The outcomes.
const (
	Whole Outcome = iota
	// Partial is for a file that was saved as NAME.partial, with its valid parts listed in NAME.partial.ranges.
	Partial
	// Skipped is for a file of which no data is in reach.
	Skipped
)

// A Writer writes one archive.
type Writer struct {
	out     io.Writer
	tar     *tar.Writer
	planned func(name string) bool
	// invented has the names that were given to partial files.
	invented map[string]bool
}

// NewWriter starts an archive. Planned reports whether an entry has or will have a name, which no partial file may then take.
func NewWriter(out io.Writer, planned func(name string) bool) *Writer {
	return &Writer{out: out, tar: tar.NewWriter(out), planned: planned, invented: map[string]bool{}}
}

// Close ends the archive.
func (w *Writer) Close() error { return w.tar.Close() }

// Add writes an entry, and takes its size from the content. Only a regular file need have any content.
func (w *Writer) Add(h tar.Header, c Content) (Outcome, error) {
	h.Format = tar.FormatPAX
	if h.Typeflag != tar.TypeReg {
		return Whole, w.tar.WriteHeader(&h)
	}
	h.Size = c.Size()
	data, missing := c.Ranges()
	if len(missing) == 0 {
		return Whole, w.addFile(h, c, data)
	}
	if len(data) == 0 {
		return Skipped, nil
	}
	h.Name = w.partialName(h.Name)
	if err := w.addFile(h, c, data); err != nil {
		return Partial, err
	}
	var list []byte
	for _, r := range complement(missing, h.Size) {
		list = fmt.Appendln(list, r.Offset, r.Length)
	}
	h.Name, h.Size, h.Mode = h.Name+rangesSuffix, int64(len(list)), h.Mode&0o666
	return Partial, w.addFile(h, bytes.NewReader(list), []Range{{0, h.Size}})
}

const rangesSuffix = ".ranges"

// partialName returns a name that is free, and that leaves room for its list's within a file system's 255 bytes.
func (w *Writer) partialName(whole string) string {
	const longest = 255 - len(rangesSuffix)
	dir, base := path.Split(whole)
	for attempt, suffix := 1, ".partial"; ; attempt++ {
		stem := base
		if len(stem)+len(suffix) > longest {
			stem = strings.ToValidUTF8(stem[:longest-len(suffix)], "")
		}
		name := dir + stem + suffix
		if !w.invented[name] && !w.planned(name) && !w.planned(name+rangesSuffix) {
			w.invented[name] = true
			return name
		}
		suffix = fmt.Sprintf(".%d.partial", attempt)
	}
}

// complement returns the parts of a file that some ordered ranges leave out.
func complement(ranges []Range, size int64) (rest []Range) {
	var at int64
	for _, r := range ranges {
		if r.Offset > at {
			rest = append(rest, Range{at, r.Offset - at})
		}
		at = r.end()
	}
	if size > at {
		rest = append(rest, Range{at, size - at})
	}
	return rest
}
