// Package textfile reads text as people's editors and tools save it.
package textfile

import (
	"bufio"
	"errors"
	"io"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// Decode turns UTF-16 and UTF-32 into UTF-8. It leaves all else alone, because
// file names are bytes.
func Decode(r io.Reader) (io.Reader, error) {
	in := bufio.NewReader(r)
	start, err := in.Peek(4)
	if errors.Is(err, io.EOF) {
		return in, nil
	} else if err != nil {
		return nil, err
	}
	if wide := wideEncoding(start); wide != nil {
		return wide.NewDecoder().Reader(in), nil
	}
	return in, nil
}

// wideEncoding goes by a byte-order mark, or by the zeros in the first ASCII characters.
func wideEncoding(start []byte) encoding.Encoding {
	switch {
	case start[0] == 0 && start[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.UseBOM)
	case start[2] == 0 && start[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case start[0] == 0 || string(start[:2]) == "\xfe\xff":
		return unicode.UTF16(unicode.BigEndian, unicode.UseBOM)
	case start[1] == 0 || string(start[:2]) == "\xff\xfe":
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	}
	return nil
}

// Lines returns the lines of a small file, without byte-order marks or the
// space around them. A line ends at LF, CR or both.
func Lines(data []byte) []string {
	if len(data) >= 4 {
		if wide := wideEncoding(data); wide != nil {
			data, _ = wide.NewDecoder().Bytes(data) // it replaces what it cannot read
		}
	}
	lines := strings.Split(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(data)), "\n")
	for i, line := range lines {
		// Some old editors end a file with Ctrl-Z.
		lines[i] = strings.Trim(line, " \t\ufeff\u00a0\x1a")
	}
	return lines
}
