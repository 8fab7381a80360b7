package spelling

import (
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/japanese"
	"golang.org/x/text/encoding/korean"
	"golang.org/x/text/encoding/simplifiedchinese"
	"golang.org/x/text/encoding/traditionalchinese"
)

// codePages are those in which Windows and its console save text.
var codePages = []encoding.Encoding{
	charmap.Windows1252, charmap.Windows1250, charmap.Windows1251, charmap.CodePage850, charmap.CodePage866,
	simplifiedchinese.GBK, traditionalchinese.Big5, japanese.ShiftJIS, korean.EUCKR,
}

// Readings returns what a path that is not UTF-8 says in each common code page.
// Nothing tells which is meant, but a wrong one names no file or fails the hash.
func Readings(path string) []string {
	if utf8.ValidString(path) {
		return nil
	}
	var readings []string
	for _, page := range codePages {
		text, err := page.NewDecoder().String(path)
		if err == nil && !strings.ContainsRune(text, utf8.RuneError) && !slices.Contains(readings, text) {
			readings = append(readings, text)
		}
	}
	return readings
}
