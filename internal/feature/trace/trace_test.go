package trace_test

import (
	"strings"
	"testing"
	"testing/iotest"
	"time"

	"golang.org/x/text/encoding/unicode"
	"pgregory.net/rapid"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
)

const sample = `caravanfs-trace 1
0.000010 lstat "café/a b" = file 12
0.5 open 1 "café/a b" read,write 0 = file 12
1.25 read 1 0 4096 = 12
2 readlink "l" = "x \" y"
2 rename "a" "b" exclusive = EEXIST
`

func read(text string) (lines []string, err error) {
	return lines, trace.ReadAll(iotest.OneByteReader(strings.NewReader(text)), tracetest.Collect(&lines))
}

func TestAnyNameAndTimeSurviveTheFormat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		name := "n" + strings.NewReplacer("\x00", "", "/", "").Replace(string(rapid.SliceOf(rapid.Byte()).Draw(t, "bytes"))+rapid.String().Draw(t, "text"))
		at := time.Duration(rapid.Int64Range(0, 1<<50).Draw(t, "microseconds")) * time.Microsecond
		want, count := trace.Op{Line: 2, At: at, Kind: trace.Readlink, Path: name, Result: trace.Result{Target: name}}, 0
		tracetest.Check(t, trace.ReadAll(strings.NewReader(string(want.AppendLine([]byte(trace.Header)))), func(got *trace.Op) error {
			if count++; *got != want {
				t.Fatalf("got %#v, want %#v", *got, want)
			}
			return nil
		}))
		if count != 1 {
			t.Fatalf("read %d operations", count)
		}
	})
}

func TestEveryKindOfOperationSurvivesTheFormat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		ops := tracetest.Ops([]string{".", "a", "a/b c"}, []string{"../x", "/y"}).Draw(t, "ops")
		tracetest.Check(t, tracetest.List(ops).Each(t.Context(), tracetest.Sound(t)))
	})
}

func TestTraceIsReadHoweverAnEditorSavedIt(t *testing.T) {
	wide, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(sample)
	for _, saved := range []string{
		sample, wide, "\ufeff" + sample + "\x1a", "# a note\n\n" + sample, strings.TrimSpace(sample), strings.ReplaceAll(sample, " = ", "\t=\u00a0 "),
		strings.ReplaceAll(sample, "\n", "\r\n"), strings.ReplaceAll(sample, "\n", "\r"), strings.ReplaceAll(sample, "\n", " \n\n  "),
	} {
		got, err := read(saved)
		tracetest.Check(t, err)
		tracetest.Expect(t, got, `
			lstat "café/a b" = file 12
			open 1 "café/a b" read,write 0 = file 12
			read 1 0 4096 = 12
			readlink "l" = "x \" y"
			rename "a" "b" exclusive = EEXIST`)
	}
}

func TestBadLineIsNamedByNumber(t *testing.T) {
	for line, want := range map[string]string{
		`3 frobnicate "a" = ok`:                "not an operation",
		`3 unlink "a"`:                         `the form is SECONDS unlink "PATH" = RESULT`,
		`3 unlink "a = ok`:                     "not closed",
		`3 unlink a = ok`:                      "double quotes",
		"3 unlink \"caf\xe9\" = ok":            "not UTF-8",
		`3 unlink "a/../../b" = ok`:            "leads out",
		`3 unlink "/etc/passwd" = ok`:          "leads out",
		`3 unlink "a" = fine`:                  "not a result",
		`3,5 unlink "a" = ok`:                  "not a time",
		`3 read 2 0 1 = 1`:                     "file 2 is not open",
		`3 read 1 -1 1 = 1`:                    "not a whole number",
		`3 write 1 0 9000000000 = 1`:           "at most 2 GiB",
		`3 open 2 "a" rw 0 = ok`:               "not a flag",
		`3 chmod "a" 999 = ok`:                 "not a mode",
		`3 setxattr "a" "security.x" 1 = ok`:   `does not start with "user."`,
		`3 getxattr "a" "user.x" = 9000000000`: "at most 64 KiB",
		`caravanfs-trace 1`:                    "a second trace",
	} {
		_, err := read(strings.ReplaceAll(sample, "\n", "\r\n") + line)
		if err == nil || !strings.HasPrefix(err.Error(), "line 7: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want line 7 and %q", line, err, want)
		}
	}
}

func TestNewerVersionIsRefusedByName(t *testing.T) {
	if _, err := read("caravanfs-trace 2 compressed\nanything"); err == nil || !strings.Contains(err.Error(), "newer version (2)") {
		t.Fatal(err)
	}
}

func FuzzTrace(f *testing.F) {
	f.Add(sample)
	f.Add(sample + "3 copy 1 0 1 5 5 = ?\n3 link 1 \"b\" = ok\n3 setxattr 1 \"user.a\" 3 = ok\n3 close 1 = ok")
	f.Fuzz(func(t *testing.T, text string) { _ = trace.ReadAll(strings.NewReader(text), tracetest.Sound(t)) })
}
