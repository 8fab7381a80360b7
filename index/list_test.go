package index

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

var (
	firstSum, secondSum = sha1.Sum([]byte("first")), sha1.Sum([]byte("second"))
	withSums            = strings.NewReplacer("<1>", fmt.Sprintf("%x", firstSum), "<2>", fmt.Sprintf("%x", secondSum),
		"<1 UPPER>", fmt.Sprintf("%X", firstSum))
)

// savedLists are the same two files, as people save them.
func savedLists(t testing.TB) map[string]string {
	plain := withSums.Replace("<1>  docs/café (1).txt\n<2>  b\n")
	encode := func(e encoding.Encoding) string {
		text, err := e.NewEncoder().String(strings.ReplaceAll(plain, "\n", "\r\n"))
		check(t, err)
		return text
	}
	lists := map[string]string{
		"plain":            plain,
		"CRLF":             strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"NUL":              strings.ReplaceAll(plain, "\n", "\x00"),
		"no last newline":  strings.TrimSpace(plain),
		"byte-order mark":  "\ufeff" + plain,
		"UTF-16LE":         encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"a very long line": strings.Repeat("#", 5*16<<10+1) + "\n" + plain,
	}
	for name, text := range map[string]string{
		"upper case and stars": "<1 UPPER> *docs/café (1).txt\n<2> *b\n",
		"backslashes":          "<1> *.\\docs\\café (1).txt\n<2> *b\n",
		"one space or a tab":   "<1> ./docs/café (1).txt\n  <2>\tb  \n",
		"comments":             "# made today\n; by me\n\n<1>  docs/café (1).txt\n#<1>  old\n#SHA1 (old) = <1>\n<2>  b\n",
		"BSD and OpenSSL":      "SHA1 (docs/café (1).txt) = <1>\nSHA-1(b)= <2>\n",
		"signed": "-----BEGIN PGP SIGNED MESSAGE-----\nHash: SHA256\n\n<1>  docs/café (1).txt\n- <2>  b\n" +
			"-----BEGIN PGP SIGNATURE-----\n\niQEzBAEBCAAdFiEE\n=abcd\n-----END PGP SIGNATURE-----\n",
	} {
		lists[name] = withSums.Replace(text)
	}
	return lists
}

func TestListsAreReadAsPeopleSaveThem(t *testing.T) {
	for name, text := range savedLists(t) {
		x, err := Read(strings.NewReader(text))
		if err != nil {
			t.Errorf("%s: %v", name, err)
			continue
		}
		if got := byPath(x); x.Len() != 2 || got["docs/café (1).txt"].SHA1 != firstSum || got["b"].SHA1 != secondSum {
			t.Errorf("%s: got %v", name, got)
		}
	}
}

func TestListsInOtherEncodingsAreRefusedByCause(t *testing.T) {
	for _, e := range []encoding.Encoding{
		unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), utf32.UTF32(utf32.LittleEndian, utf32.UseBOM),
	} {
		text, err := e.NewEncoder().String(withSums.Replace("<1>  a\n"))
		check(t, err)
		if _, err := Read(strings.NewReader(text)); !errors.Is(err, ErrNotIndex) || !strings.Contains(err.Error(), "UTF-8") {
			t.Errorf("%v: got %v", e, err)
		}
	}
}

func TestOddNamesInLists(t *testing.T) {
	for line, want := range map[string]string{
		`\<1>  a\\b\nc`:           "a\\b\nc",
		`\SHA1 (a\nb) = <1>`:      "a\nb",
		`<1>  *starred`:           "*starred",
		`<1>  x (y) = <2>`:        withSums.Replace("x (y) = <2>"),
		`SHA1 (a) = b) = <1>`:     "a) = b",
		`<1> *E:\photos\a.jpg`:    "/photos/a.jpg",
		`<1>  a:/b`:               "a:/b",
		"<1>  caf\xe9 in Latin-1": "caf\xe9 in Latin-1",
	} {
		x, err := Read(strings.NewReader(withSums.Replace(line)))
		if err != nil || x.Entry(0).Path != want || x.Entry(0).SHA1 != firstSum {
			t.Errorf("%s: not read as %q (%v)", line, want, err)
		}
	}
}

func TestOnlyHashesThatCanNameContentAreKept(t *testing.T) {
	digest := content.ChunkRef([]byte("first")).Digest
	x, err := Read(strings.NewReader(fmt.Sprintf("%s  gnu\nBLAKE3 (bsd) = %[1]s\nSHA256 (sha) = %[1]s\nRMD160 (rmd) = %x\n%x  md5\n",
		digest, firstSum, firstSum[:16])))
	check(t, err)
	got := byPath(x)
	if len(got) != 5 || got["gnu"].Digest != digest || got["bsd"].Digest != digest ||
		got["sha"].Digest == digest || got["rmd"].SHA1 == firstSum {
		t.Errorf("got %v", got)
	}
}

func TestOtherFilesAreRefusedWithoutReadingThemAll(t *testing.T) {
	for _, text := range []string{"", "x", "Dear Ana,\nhere is the key.\n"} {
		if _, err := Read(strings.NewReader(text)); !errors.Is(err, ErrNotIndex) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	if _, err := Read(rand.NewChaCha8([32]byte{})); !errors.Is(err, ErrNotIndex) {
		t.Errorf("endless noise: got %v", err)
	}
}
