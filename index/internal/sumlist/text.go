package sumlist

import (
	"bufio"
	"bytes"
	"errors"
	"io"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// decode turns UTF-16 and UTF-32 into UTF-8. It leaves all else alone, because
// file names are bytes.
func decode(r io.Reader) (io.Reader, error) {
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

// splitLines ends a line at LF, CR or the NUL of sha1sum -z. It breaks up lines
// too long to be a checksum, so that they cannot stop the reading.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	if end := bytes.IndexAny(data, "\n\r\x00"); end >= 0 {
		return end + 1, data[:end], nil
	}
	if len(data) >= maxLine || atEOF && len(data) > 0 {
		return len(data), data, nil
	}
	return 0, nil, nil
}
