package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/caravanfs/caravanfs/internal/sources"
)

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
