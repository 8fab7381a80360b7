package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"

	"github.com/caravanfs/caravanfs/internal/cli"
)

// A target is what a command is about, and its output.
type target struct {
	mountPoint string
	asJSON     bool
	out        io.Writer
}

func (t *target) printf(format string, a ...any) { _, _ = fmt.Fprintf(t.out, format, a...) }

// report prints value as JSON if that was asked for, and else runs describe.
func report[T any](t *target, value T, describe func()) error {
	if !t.asJSON {
		// One write lets a failure be reported, and a reader such as grep -q stop early without ending this process.
		var text bytes.Buffer
		out := t.out
		t.out = &text
		describe()
		t.out = out
		_, err := text.WriteTo(out)
		return err
	}
	encoder := json.NewEncoder(t.out)
	encoder.SetEscapeHTML(false)
	return encoder.Encode(value)
}

func size(bytes int64) string { return humanize.Bytes(uint64(max(0, bytes))) }

func count(n int, noun string) string {
	return humanize.Comma(int64(n)) + " " + english.PluralWord(n, noun, "")
}

// columns prints rows under their headings.
func (t *target) columns(rows [][]string) {
	w := tabwriter.NewWriter(t.out, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i := range row {
			row[i] = cli.Safe(row[i])
		}
		_, _ = fmt.Fprintln(w, strings.TrimRight(strings.Join(row, "\t"), "\t"))
	}
	_ = w.Flush()
}

func localTime(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return t.Local().Format(time.DateTime)
}

// quoted makes a path safe to paste into a shell.
func quoted(path string) string {
	if strings.Trim(path, "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789/._-") == "" {
		return path
	}
	if cli.Safe(path) == path {
		return "'" + strings.ReplaceAll(path, "'", `'\''`) + "'"
	}
	// Only this form of quotes can hold what a terminal must not be sent.
	var text strings.Builder
	for _, b := range []byte(path) {
		if b < ' ' || b > '~' || b == '\'' || b == '\\' {
			fmt.Fprintf(&text, `\%03o`, b)
		} else {
			text.WriteByte(b)
		}
	}
	return "$'" + text.String() + "'"
}
