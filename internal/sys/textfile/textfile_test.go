package textfile

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func encoded(t *testing.T, e encoding.Encoding, text string) []byte {
	t.Helper()
	data, err := e.NewEncoder().Bytes([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return data
}

func decoded(t *testing.T, data []byte) string {
	t.Helper()
	data, err := io.ReadAll(Decode(bytes.NewReader(data)))
	if err != nil {
		t.Fatal(err)
	}
	return string(data)
}

func TestEncodingsThatCannotBeReadAreRefused(t *testing.T) {
	for _, e := range []encoding.Encoding{
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.UseBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		if lines, err := Lines(encoded(t, e, "add café\n")); !errors.Is(err, ErrNotText) {
			t.Errorf("%v: got %q (%v)", e, lines, err)
		}
	}
}

func TestNarrowTextIsLeftAlone(t *testing.T) {
	for _, text := range []string{"", "a", "abc", "caf\xe9 in Latin-1\r\n"} {
		if got := decoded(t, []byte(text)); got != text {
			t.Errorf("%q became %q", text, got)
		}
		if got := decoded(t, []byte("\ufeff"+text)); got != text {
			t.Errorf("%q after a mark became %q", text, got)
		}
	}
}

func TestLinesEndAnyWayAndLoseTheirPadding(t *testing.T) {
	got, err := Lines([]byte("\ufeff one\r\ntwo  words\t\rcaf\xe9\u00a0\n\n\ufefflast\x1a"))
	if want := []string{"one", "two  words", "caf\xe9", "", "last"}; err != nil || !slices.Equal(got, want) {
		t.Fatalf("got %q (%v), want %q", got, err, want)
	}
}

func FuzzWideTextReadsAsItsUTF8Does(f *testing.F) {
	f.Add("")
	f.Add("café 日本語 🙂\r\nsecond line\n")
	f.Fuzz(func(t *testing.T, text string) {
		text = strings.ToValidUTF8(text, "?")
		for _, order := range []unicode.Endianness{unicode.LittleEndian, unicode.BigEndian} {
			wide := unicode.UTF16(order, unicode.UseBOM)
			if got := decoded(t, encoded(t, wide, text)); got != text {
				t.Errorf("%v: decoded %q, want %q", wide, got, text)
			}
		}
	})
}

func FuzzLinesHoldNoLineEndsAndBreakNoCharacter(f *testing.F) {
	for _, seed := range []string{"", "\xff\xfea\x00\r", "\x00\x00\xfe\xff\xff\xff\xff\xff", "voilà\r\r\n"} {
		f.Add([]byte(seed))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		lines, _ := Lines(data)
		for _, line := range lines {
			if strings.ContainsAny(line, "\r\n") || utf8.Valid(data) && !utf8.ValidString(line) {
				t.Fatalf("%q has the line %q", data, line)
			}
		}
	})
}
