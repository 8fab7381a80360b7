package main

import (
	"fmt"
	"log/slog"
	"os"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"golang.org/x/term"

	"github.com/caravanfs/caravanfs/internal/cli"
)

// safe escapes the strings among the arguments of a format. Anyone may have chosen them, and they go to a terminal.
func safe(a []any) {
	for i := range a {
		if text, ok := a[i].(string); ok {
			a[i] = cli.Safe(text)
		}
	}
}

// printf prints for people, and so nothing with --json.
func (t *target) printf(format string, a ...any) {
	if !t.asJSON {
		safe(a)
		_, _ = fmt.Fprintf(t.out, format, a...)
	}
}

// warnf prints to standard error.
func (t *target) warnf(format string, a ...any) {
	t.progress.Done()
	safe(a)
	t.PrintErrf(format, a...)
}

func (t *target) warn(line string) { t.warnf("%s\n", line) }

func (t *target) logger(level slog.Level) *slog.Logger {
	return slog.New(slog.NewTextHandler(t.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
}

// warnings is the logger for a store that a command opens by itself.
func (t *target) warnings() *slog.Logger { return t.logger(slog.LevelWarn) }

// mention prints a line with a count in it, unless that is zero.
func (t *target) mention(format string, n int, noun string) {
	if n > 0 {
		t.printf(format+"\n", count(n, noun))
	}
}

// A row has the cells of a table, which are printed as by fmt.Print.
type row []any

// table prints rows under their headings, which have tabs between them.
func (t *target) table(headings string, rows []row) {
	var text strings.Builder
	w := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	_, _ = fmt.Fprintln(w, headings)
	for _, r := range rows {
		cells := each(r, func(cell any) string { return cli.Safe(fmt.Sprint(cell)) })
		_, _ = fmt.Fprintln(w, strings.Join(cells, "\t"))
	}
	_ = w.Flush()
	for line := range strings.Lines(text.String()) {
		t.printf("%s\n", strings.TrimRight(line, " \n"))
	}
}

// tableOr prints a sentence in place of a table with no rows.
func (t *target) tableOr(none, headings string, rows []row) {
	if len(rows) == 0 {
		t.printf("%s\n", none)
	} else {
		t.table(headings, rows)
	}
}

// each converts every item of a list. The result is never nil, which JSON would show as null.
func each[From, To any](list []From, convert func(From) To) []To {
	converted := make([]To, len(list))
	for i, item := range list {
		converted[i] = convert(item)
	}
	return converted
}

// mostNamed is how many items of one kind are named, before the rest are counted.
const mostNamed = 20

func firstFew[T any](list []T) []T { return list[:min(len(list), mostNamed)] }

func isTerminal(f *os.File) bool { return term.IsTerminal(int(f.Fd())) }

func size(bytes int64) string { return humanize.Bytes(uint64(max(0, bytes))) }

func count[N int | int64](n N, noun string) string { return english.Plural(int(n), noun, "") }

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
