// Package sumlist reads checksum lists, in GNU and BSD style, as people save them.
package sumlist

import (
	"bufio"
	"encoding/hex"
	"errors"
	"io"
	"path"
	"strings"

	"github.com/caravanfs/caravanfs/internal/sys/textfile"
)

const (
	maxLine = 16 << 10
	// maxPreamble is how much is read in search of a first checksum, so that a
	// disk image given by mistake is refused at once.
	maxPreamble = 256 << 10
	blanks      = " \t\u00a0\ufeff\x1a"
)

// ErrNoChecksums says that the input is not a checksum list.
var ErrNoChecksums = errors.New("no checksum lines")

// A Line is one file's checksum.
type Line struct {
	// Algorithm is in upper case with no hyphens, or empty in GNU style.
	Algorithm string
	Hash      []byte
	// Path is clean and slash-separated, with no drive letter.
	Path string
}

// Read calls visit for each checksum. It passes over all other lines, which
// covers comments, titles and the armour of a PGP signature.
func Read(r io.Reader, visit func(Line)) error {
	lines := bufio.NewScanner(textfile.Decode(r))
	lines.Buffer(nil, 2*maxLine)
	lines.Split(splitLines)
	found, preamble := false, 0
	for (found || preamble < maxPreamble) && lines.Scan() {
		if line, ok := parse(lines.Text()); ok {
			found = true
			visit(line)
		} else if !found {
			preamble += len(lines.Bytes()) + 1
		}
	}
	if lines.Err() == nil && !found {
		return ErrNoChecksums
	}
	return lines.Err()
}

func parse(text string) (Line, bool) {
	// A PGP signature may put "- " before any line.
	text = strings.TrimPrefix(strings.Trim(text, blanks), "- ")
	text, escaped := strings.CutPrefix(text, `\`)
	line, ok := parseGNU(text)
	if !ok {
		line, ok = parseBSD(text)
	}
	if !ok || line.Path == "" {
		return Line{}, false
	}
	if escaped {
		line.Path = unescaper.Replace(line.Path)
	} else {
		// Unix tools escape a name that has a backslash, so this is from Windows.
		line.Path = strings.ReplaceAll(line.Path, `\`, "/")
		if len(line.Path) > 3 && line.Path[1:3] == ":/" && strings.Contains(text, `:\`) {
			line.Path = line.Path[2:]
		}
	}
	line.Path = path.Clean(line.Path)
	return line, true
}

var unescaper = strings.NewReplacer(`\\`, `\`, `\n`, "\n", `\r`, "\r")

// parseGNU reads "HASH  PATH" and "HASH *PATH".
func parseGNU(text string) (Line, bool) {
	end := strings.IndexAny(text, blanks)
	if end < 0 {
		return Line{}, false
	}
	hash, ok := parseHash(text[:end])
	name := strings.TrimLeft(text[end:], blanks)
	// After exactly two spaces a star belongs to the name.
	if text[end:len(text)-len(name)] != "  " {
		name = strings.TrimPrefix(name, "*")
	}
	return Line{Hash: hash, Path: name}, ok
}

// parseBSD reads "SHA1 (PATH) = HASH", and OpenSSL's form with fewer spaces.
func parseBSD(text string) (Line, bool) {
	tag, rest, _ := strings.Cut(text, "(")
	equals := strings.LastIndexByte(rest, '=')
	if equals < 0 {
		return Line{}, false
	}
	tag = strings.ToUpper(strings.ReplaceAll(strings.TrimRight(tag, blanks), "-", ""))
	name, closed := strings.CutSuffix(strings.TrimRight(rest[:equals], blanks), ")")
	hash, ok := parseHash(strings.TrimLeft(rest[equals+1:], blanks))
	isWord := tag != "" && strings.Trim(tag, "ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789") == ""
	return Line{Algorithm: tag, Hash: hash, Path: name}, ok && closed && isWord
}

// parseHash accepts the lengths of MD5, SHA-1, the SHA-2 family and BLAKE3.
func parseHash(text string) ([]byte, bool) {
	switch len(text) * 4 {
	case 128, 160, 224, 256, 384, 512:
		hash, err := hex.DecodeString(text)
		return hash, err == nil
	}
	return nil, false
}
