package dbench

import (
	"context"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

const sample = `NTCreateX "\top" 0x1 0x2 0 NT_STATUS_OK
NTCreateX "\top\a b.doc" 0x40 0x5 7 NT_STATUS_OK
WriteX 7 10 20 20 NT_STATUS_OK
ReadX 7 0 4096 30 NT_STATUS_OK
NTCreateX "\top\none" 0x40 0x1 8 NT_STATUS_OBJECT_NAME_NOT_FOUND
NTCreateX "\top\a b.doc" 0x40 0x1 8 NT_STATUS_SHARING_VIOLATION
FIND_FIRST "\top\<.JNK" 260 1366 0 NT_STATUS_NO_SUCH_FILE
FIND_FIRST "\top\*" 260 2 2 NT_STATUS_OK
Close 7 NT_STATUS_OK
Rename "\top\a b.doc" "\top\c" NT_STATUS_OK
`

func TestRequestsBecomeWhatDbenchDoes(t *testing.T) {
	var got []string
	tracetest.Check(t, ReadAll(strings.NewReader(sample), tracetest.Collect(&got)))
	tracetest.Expect(t, got, `
		mkdir "top" 755 = ?
		open 1 "top" read,folder 0 = ok
		open 8 "top/a b.doc" read,write,create,truncate 644 = ok
		write 8 10 20 = 20
		read 8 0 4096 = 30
		open 9 "top/none" read,write 644 = ENOENT
		search "top" "*.JNK" = 0
		search "top" "*" = ok
		close 8 = ok
		rename "top/a b.doc" "top/c" - = ok`)
}

func TestTimesAndSleepsMoveTheClock(t *testing.T) {
	var last time.Duration
	load := "1.5 Mkdir \"\\a\" NT_STATUS_OK\nSleep 250000 NT_STATUS_OK\nRmdir \"\\a\" NT_STATUS_OK"
	tracetest.Check(t, ReadAll(strings.NewReader(load), func(op *trace.Op) error {
		last = op.At
		return nil
	}))
	if last != 1750*time.Millisecond {
		t.Errorf("the last request is at %v", last)
	}
}

func TestBadLineIsNamedByNumber(t *testing.T) {
	for line, want := range map[string]string{
		`Unlink "\top\..\..\x" 0x6 NT_STATUS_OK`: "leads out",
		`ReadX 7 0 1 1 NT_STATUS_OK`:             "handle 7 is not open",
		`ReadX 0 0 1 NT_STATUS_OK`:               "the form is ReadX HANDLE OFFSET SIZE MOVED",
		`ReadX 0 0 1,024 1 NT_STATUS_OK`:         `the size "1,024"`,
		`GETATTR3 "/a" 0x00000000`:               "not one of dbench's SMB commands",
		`NTCreateX "\a" 0 9 1 NT_STATUS_OK`:      "disposition 9",
		"Mkdir \"caf\xe9\" NT_STATUS_OK":         "not UTF-8",
		`Mkdir \a NT_STATUS_OK`:                  "double quotes",
	} {
		err := ReadAll(strings.NewReader(sample+line), func(*trace.Op) error { return nil })
		if err == nil || !strings.HasPrefix(err.Error(), "line 11: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want line 11 and %q", line, err, want)
		}
	}
}

type load string

func (l load) Each(_ context.Context, visit trace.Visit) error {
	return ReadAll(strings.NewReader(string(l)), visit)
}

func TestOfficeTraceReplaysWithItsOwnResults(t *testing.T) {
	whole, err := os.ReadFile("/usr/share/dbench/client.txt")
	if err != nil {
		need.Lacking(t, "%v; `make test` installs dbench", err)
	}
	// It repeats itself, and has used every one of its commands by then.
	const lines = 8000
	start := strings.Join(strings.SplitAfterN(string(whole), "\n", lines+1)[:lines], "")
	got, err := replay.Run(t.Context(), load(start), t.TempDir(), replay.Options{})
	if err != nil || got.Differing > 0 || got.Operations < lines || len(got.Latency) != 15 {
		t.Errorf("%v: %+v", err, got)
	}
}

func FuzzDbench(f *testing.F) {
	f.Add(sample)
	f.Add("0.5 Deltree \"\\a\" *\nSleep 5 NT_STATUS_OK")
	f.Fuzz(func(t *testing.T, text string) {
		Starts(text)
		_ = ReadAll(strings.NewReader(text), tracetest.Sound(t))
	})
}
