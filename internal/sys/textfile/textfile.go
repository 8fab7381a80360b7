// Package textfile reads text as people's editors and tools save it.
package textfile

import (
	"bytes"
	"errors"
	"io"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// ErrNotText is for a file with zero bytes, such as one in UTF-32, or in UTF-16 with no byte-order mark.
var ErrNotText = errors.New("it is not text, or is in an encoding that cannot be read; save it as UTF-8")

// Decode drops a byte-order mark, and turns UTF-16 that has one into UTF-8. It leaves all else
// alone, because file names are bytes.
func Decode(r io.Reader) io.Reader {
	return transform.NewReader(r, unicode.BOMOverride(transform.Nop))
}

// Lines returns the lines of a small file, without byte-order marks or the
// space around them. A line ends at LF, CR or both.
func Lines(data []byte) ([]string, error) {
	data, err := io.ReadAll(Decode(bytes.NewReader(data)))
	if err != nil || bytes.IndexByte(data, 0) >= 0 {
		return nil, ErrNotText
	}
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), "\n")
	for i, line := range lines {
		lines[i] = Trim(line)
	}
	return lines, nil
}

// Trim drops the space around a line, the byte-order mark that joining two files leaves in it,
// and the Ctrl-Z with which some old editors end a file.
func Trim(line string) string { return strings.Trim(line, " \t\ufeff\u00a0\x1a") }
