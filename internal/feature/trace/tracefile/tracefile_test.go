package tracefile

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
)

func TestFormatIsToldFromTheFirstLine(t *testing.T) {
	for text, format := range map[string]string{
		"\ufeff# mine\r\ncaravanfs-trace 1\r\n0 unlink \"a\" = ok":  Own,
		"\nUnlink \"\\a\" 0x6 NT_STATUS_OK":                         Dbench,
		"0.25 Unlink \"\\a\" 0x6 NT_STATUS_OK":                      Dbench,
		"12 10:00:00.5 unlink(\"a\") = 0":                           Strace,
		"\x1b[32m12\u00a0unlink\x1b[0m(\"a\")\u00a0=\u00a00":        Strace,
		"strace: Process 12 attached\nunlink(\"a\") = 0":            Strace,
		"12 <... read resumed>\"\", 5) = 0\n12 unlink(\"a\") = 0\n": Strace,
	} {
		f, err := Open(t.Context(), "-", strings.NewReader(text), "")
		tracetest.Check(t, err)
		var got []string
		tracetest.Check(t, f.Each(t.Context(), tracetest.Collect(&got)))
		tracetest.Expect(t, got, `unlink "a" = ok`)
		if tracetest.Check(t, f.Close()); f.Format != format || f.Operations != 1 {
			t.Errorf("%q: %+v", text, f.Info)
		}
	}
}

func TestWhatIsNoTraceIsRefusedWithTheWayOut(t *testing.T) {
	for text, want := range map[string]string{
		"":                           "it is empty",
		"\x1f\x8b\x08\x00rest":       "gzip -dc",
		"c\x00a\x00r\x00":            "save it as UTF-8",
		"\n\nDear diary":             `line 3: "Dear diary" starts no trace`,
		`unlink("/elsewhere/a") = 0`: "--root",
	} {
		if _, err := Open(t.Context(), "-", strings.NewReader(text), ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestLinesAddedAfterTheCheckAreNotRead(t *testing.T) {
	const text = "caravanfs-trace 1\n0 statfs = ok\n"
	name := filepath.Join(t.TempDir(), "growing")
	tracetest.Check(t, os.WriteFile(name, []byte(text), 0o644))
	f, err := Open(t.Context(), name, nil, "")
	tracetest.Check(t, err)
	defer func() { _ = f.Close() }()
	tracetest.Check(t, os.WriteFile(name, []byte(text+"0 unli"), 0o644))
	var got []string
	tracetest.Check(t, f.Each(t.Context(), tracetest.Collect(&got)))
	tracetest.Expect(t, got, "statfs = ok")
}
