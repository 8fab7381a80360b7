package main

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/dustin/go-humanize"

	"github.com/caravanfs/caravanfs/internal/sources"
)

// A sizeFlag is a number of bytes as people type it: 10G, 10GB, 10 GiB, 1.5g.
type sizeFlag int64

func (s *sizeFlag) Type() string   { return "size" }
func (s *sizeFlag) String() string { return humanize.IBytes(uint64(*s)) }

func (s *sizeFlag) Set(text string) error {
	bytes, err := humanize.ParseBytes(strings.TrimSpace(text))
	// The library drops commas, and so would read 1,5G as 15G.
	if err != nil || strings.Contains(text, ",") || bytes == 0 || bytes > math.MaxInt64/2 {
		return errors.New("write a size such as 500M, 1.5G or 10GiB")
	}
	*s = sizeFlag(bytes)
	return nil
}

// vaPrefix stands before a device where a server's address would.
const vaPrefix = sources.VA

var urlStart = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*://`)

// absolute also expands ~, which a shell leaves alone after a sign.
func absolute(path string) (string, error) {
	if path == vaPrefix {
		return path, nil
	} else if rest, ok := strings.CutPrefix(path+"/", "~/"); ok {
		home, err := os.UserHomeDir()
		return filepath.Join(home, rest), err
	}
	return filepath.Abs(path)
}

// absoluteSource is absolute for what may also be a URL.
func absoluteSource(source string) (string, error) {
	if urlStart.MatchString(source) {
		return source, nil
	}
	return absolute(source)
}
