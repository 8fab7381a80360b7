package trace

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"path"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

// longestLine leaves room for strace -s, which prints what programs read and write.
const longestLine = 64 << 20

// BadLine says what is wrong with a line.
func BadLine(number int, err error) error { return fmt.Errorf("line %d: %w", number, err) }

// Lines streams the lines that are neither blank nor comments, however an
// editor has saved them, and without the space around them.
func Lines(r io.Reader, each func(number int, line string) error) error {
	in, number := bufio.NewScanner(textfile.Decode(r)), 0
	in.Buffer(make([]byte, 64<<10), longestLine)
	in.Split(splitLine)
	for in.Scan() {
		number++
		line := textfile.Trim(in.Text())
		if line != "" && line[0] != '#' {
			if err := each(number, line); err != nil {
				return err
			}
		}
	}
	if errors.Is(in.Err(), bufio.ErrTooLong) {
		return BadLine(number+1, errors.New("it is longer than 64 MiB, which no trace's line is"))
	}
	return in.Err()
}

func splitLine(data []byte, atEOF bool) (advance int, line []byte, err error) {
	switch end := bytes.IndexAny(data, "\r\n"); {
	case end < 0 && atEOF && len(data) > 0:
		return len(data), data, nil
	case end < 0, data[end] == '\r' && end+1 == len(data) && !atEOF:
		return 0, nil, nil
	case bytes.HasPrefix(data[end:], []byte("\r\n")):
		return end + 2, data[:end], nil
	default:
		return end + 1, data[:end], nil
	}
}

// Words splits a line at space outside double quotes, which it keeps. With
// escapes, a backslash hides the quote after it.
func Words(line string, escapes bool) (words []string, err error) {
	const space = " \t\u00a0"
	for ; line != ""; line = strings.TrimLeft(line, space) {
		end := strings.IndexAny(line, space)
		if line[0] == '"' {
			if end = QuoteEnd(line, escapes); end < 0 {
				return nil, errors.New("a quote is not closed")
			}
		} else if end < 0 {
			end = len(line)
		}
		words, line = append(words, line[:end]), line[end:]
	}
	return words, nil
}

// QuoteEnd returns the length of the quoted string that s starts with, or -1.
func QuoteEnd(s string, escapes bool) int {
	for i := 1; i < len(s); i++ {
		if s[i] == '"' {
			return i + 1
		} else if s[i] == '\\' && escapes {
			i++
		}
	}
	return -1
}

// Excerpt quotes as much of s as suits a message.
func Excerpt(s string) string {
	const longest = 60
	if utf8.RuneCountInString(s) > longest {
		return fmt.Sprintf("%.*q…", longest, s)
	}
	return strconv.Quote(s)
}

// ParseSize reads an offset or a length.
func ParseSize(word string) (int64, error) {
	n, err := strconv.ParseInt(word, 10, 64)
	if err != nil || n < 0 || n > MaxSize {
		return 0, fmt.Errorf("%s is not a whole number from 0 to 16 TiB", Excerpt(word))
	}
	return n, nil
}

// ParseSeconds reads a time such as 1.25.
func ParseSeconds(word string) (time.Duration, error) {
	d, err := time.ParseDuration(word + "s")
	if err != nil || strings.Trim(word, "0123456789.") != "" {
		return 0, fmt.Errorf("%s is not a time in seconds, such as 1.25", Excerpt(word))
	}
	return d, nil
}

// CleanPath gives a path the form that an Op needs, if it can have it.
func CleanPath(p string) (string, error) {
	clean := path.Clean(p)
	switch {
	case p == "" || strings.Contains(p, "\x00"):
		return "", fmt.Errorf("%s is not a path", Excerpt(p))
	case path.IsAbs(clean) || clean == ".." || strings.HasPrefix(clean, "../"):
		return "", fmt.Errorf("%s leads out of the folder; a trace's paths count from its top", Excerpt(p))
	}
	return clean, nil
}
