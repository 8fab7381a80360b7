package sumlist

import "bytes"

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
