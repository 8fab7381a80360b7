// Package keyfile reads the text files that hold secrets: a line with a magic
// and a version, and then lines of "name: value".
package keyfile

import (
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

// Version is that of every kind of key file.
const Version = "1"

var (
	// ErrOtherKind says that a file does not start with the expected magic.
	ErrOtherKind = errors.New("not that kind of key file")
	errDamaged   = errors.New("the key file is damaged or cut short; copy it again")
)

// Load passes the text of the file at path to parse.
func Load[K any](path string, parse func([]byte) (*K, error)) (*K, error) {
	const largest = 16 << 10
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = f.Close() }()
	text, err := io.ReadAll(io.LimitReader(f, largest))
	if err != nil {
		return nil, err
	}
	key, err := parse(text)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return key, nil
}

// Fields are the values in a key file, by name.
type Fields map[string]string

// Parse reads the text of a key file, also after a mailer or an editor has
// changed its encoding, line ends or spacing.
func Parse(text []byte, magic string) (Fields, error) {
	lines, err := textfile.Lines(text)
	if err != nil {
		return nil, err
	}
	lines = slices.DeleteFunc(lines, func(line string) bool { return line == "" })
	if len(lines) == 0 {
		return nil, ErrOtherKind
	}
	rest, ok := strings.CutPrefix(strings.Join(strings.Fields(lines[0]), " "), magic+" ")
	if !ok {
		return nil, ErrOtherKind
	}
	if version, _, _ := strings.Cut(rest, " "); strings.Trim(version, "0123456789") != "" {
		return nil, errDamaged
	} else if version != Version {
		return nil, fmt.Errorf("the key file is from a newer version (%.8q); upgrade cfs", version)
	}
	fields := Fields{}
	for _, line := range lines[1:] {
		name, value, _ := strings.Cut(line, ":")
		name, value = strings.TrimSpace(name), strings.TrimSpace(value)
		if earlier := fields[name]; name == "secret" && earlier != "" && earlier != value {
			return nil, errors.New("the file holds more than one key; keep each in a file of its own")
		}
		fields[name] = value
	}
	return fields, nil
}

// Bytes returns a field that holds size bytes in hexadecimal.
func (f Fields) Bytes(name string, size int) ([]byte, error) {
	value, err := hex.DecodeString(f[name])
	if err != nil || len(value) != size {
		return nil, errDamaged
	}
	return value, nil
}
