// Package spelling recognises a file name after a device has changed it.
package spelling

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/unicode/norm"
)

// keptLength is how many characters survive on any DVD. Joliet allows 64, and
// its tools spend the last few on the extension or on a number for twins.
const keptLength = 52

// Key is the same for names that differ only by Unicode normalisation, case,
// outer spaces, final dots, characters that FAT or Joliet forbid, a Windows code
// page, an ISO 9660 version, or by being cut short. It only finds candidates:
// different files can share a key.
func Key(name string) string {
	if !utf8.ValidString(name) {
		name, _ = charmap.Windows1252.NewDecoder().String(name)
	}
	name = norm.NFC.String(strings.TrimSuffix(name, ";1"))
	if len(name) > keptLength {
		if runes := []rune(name); len(runes) > keptLength {
			name = string(runes[:keptLength])
		}
	}
	return strings.Map(fold, strings.TrimRight(strings.TrimSpace(name), ". "))
}

func fold(r rune) rune {
	switch r {
	case '*', ':', ';', '?', '\\', '"', '<', '>', '|':
		return '_'
	}
	return unicode.ToLower(unicode.ToUpper(r))
}
