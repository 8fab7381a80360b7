package textfile

import (
	"bytes"
	"io"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var wideEncodings = map[string]encoding.Encoding{
	"UTF-16LE with a mark": unicode.UTF16(unicode.LittleEndian, unicode.UseBOM),
	"UTF-16BE with a mark": unicode.UTF16(unicode.BigEndian, unicode.UseBOM),
	"UTF-16LE":             unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
	"UTF-16BE":             unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
	"UTF-32LE with a mark": utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	"UTF-32BE with a mark": utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
	"UTF-32LE":             utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM),
	"UTF-32BE":             utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
}

func decoded(t *testing.T, data []byte) string {
	t.Helper()
	r, err := Decode(bytes.NewReader(data))
	if err == nil {
		data, err = io.ReadAll(r)
	}
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestNarrowTextIsLeftAlone(t *testing.T) {
	for _, text := range []string{"", "a", "abc", "caf\xe9 in Latin-1\r\n", "\ufeffmarked"} {
		if got := decoded(t, []byte(text)); got != text {
			t.Errorf("%q became %q", text, got)
		}
	}
}

func TestLinesEndAnyWayAndLoseTheirPadding(t *testing.T) {
	got := Lines([]byte("\ufeff one\r\ntwo  words\t\rcaf\xe9\u00a0\n\n\ufefflast\x1a"))
	if want := []string{"one", "two  words", "caf\xe9", "", "last"}; !slices.Equal(got, want) {
		t.Fatalf("got %q, want %q", got, want)
	}
}

func FuzzWideTextReadsAsItsUTF8Does(f *testing.F) {
	f.Add("")
	f.Add("café 日本語 🙂\r\nsecond line\n")
	f.Fuzz(func(t *testing.T, rest string) {
		// Without a mark, the encoding shows only in a start that is ASCII, and text has no NULs.
		text := "ab" + strings.ReplaceAll(strings.ToValidUTF8(rest, "?"), "\x00", "?")
		for name, wide := range wideEncodings {
			data, err := wide.NewEncoder().Bytes([]byte(text))
			if err != nil {
				t.Fatal(err)
			}
			if got := decoded(t, data); got != text {
				t.Errorf("%s: decoded %q, want %q", name, got, text)
			}
			if got, want := Lines(data), Lines([]byte(text)); !slices.Equal(got, want) {
				t.Errorf("%s: lines %q, want %q", name, got, want)
			}
		}
	})
}

func FuzzLinesHoldNoLineEndsAndBreakNoCharacter(f *testing.F) {
	for _, seed := range []string{"", "\xff\xfea\x00\r", "\x00\x00\xfe\xff\xff\xff\xff\xff", "voilà\r\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, line := range Lines(data) {
			if strings.ContainsAny(line, "\r\n") || utf8.Valid(data) && !utf8.ValidString(line) {
				t.Fatalf("%q has the line %q", data, line)
			}
		}
	})
}
