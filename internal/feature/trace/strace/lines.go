package strace

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// exited is the name of the call that stands for a process's end.
const exited = "+++"

var (
	// The prefix is any of: a process, with -Y its name; a time; with -r another; -n's and -i's numbers.
	prefix = regexp.MustCompile(`^(?:\[pid\s+(\d+)(?:<[^>]*>)?\]\s*|(\d{1,7})(?:<[^>]*>)?\s+)?` +
		`(?:(\d\d:\d\d:\d\d(?:\.\d+)?|\d+\.\d+|\d{9,})\s+)?(?:\(\+\s*[\d.]+\)\s+)?(?:\[[\s\da-f?]+\]\s+)*`)
	// Written to standard error, a notice may cut any line in two.
	notice = regexp.MustCompile(`(?:(?:/\w+)+/)?strace: Process \d+ (?:attached|detached)(?: with \d+ threads)?$`)
	colour = regexp.MustCompile(`\x1b\[[\d;]*[mK]`)

	errSummary = errors.New("the table of -C has begun")
)

// A joiner makes whole calls of strace's lines.
type joiner struct {
	take  func(*call) error
	clock clock
	// cut is the start of a line that a notice interrupted.
	cut        string
	unfinished map[int]call
}

// readCalls gives take each call at its end, and also at its start if that is on another line.
func readCalls(in io.Reader, take func(*call) error) error {
	j := joiner{take: take, unfinished: map[int]call{}}
	if err := trace.Lines(in, j.line); !errors.Is(err, errSummary) {
		return err
	}
	return nil
}

// plain undoes what a terminal or a web page adds. strace itself escapes such bytes.
func plain(line string) string {
	if strings.Contains(line, "\x1b") {
		line = colour.ReplaceAllString(line, "")
	}
	return strings.TrimSpace(strings.ReplaceAll(line, "\u00a0", " "))
}

func (j *joiner) line(number int, line string) error {
	if line = plain(line); line == "" {
		return nil
	} else if strings.Contains(line, "strace: Process ") {
		if at := notice.FindStringIndex(line); at != nil {
			j.cut += line[:at[0]]
			return nil
		}
	}
	line, j.cut = j.cut+line, ""
	parts := prefix.FindStringSubmatch(line)
	c, rest := call{line: number, firstLine: number}, line[len(parts[0]):]
	c.pid, _ = strconv.Atoi(parts[1] + parts[2])
	c.at = j.clock.read(parts[3])
	switch {
	case strings.HasPrefix(rest, "+++ exited"), strings.HasPrefix(rest, "+++ killed"):
		delete(j.unfinished, c.pid)
		c.name = exited
		return j.take(&c)
	case strings.HasPrefix(line, "% time"):
		return errSummary
	case hasAnyPrefix(rest, "--- ", "+++ ", "[ Process ", "strace: ", "> ", "| ", "* "):
		// Signals, notices, stacks and dumps.
		return nil
	}
	ok, err := j.join(&c, rest)
	if err != nil {
		return trace.BadLine(number, fmt.Errorf("%s %w; use strace -f -o FILE, which keeps the program's own output out", trace.Excerpt(rest), err))
	} else if !ok {
		return nil
	}
	return j.take(&c)
}

func hasAnyPrefix(s string, prefixes ...string) bool {
	for _, p := range prefixes {
		if strings.HasPrefix(s, p) {
			return true
		}
	}
	return false
}

// join fills c in, and reports whether there is a call to take.
func (j *joiner) join(c *call, rest string) (bool, error) {
	if after, resumed := strings.CutPrefix(rest, "<... "); resumed {
		name, tail, _ := strings.Cut(after, " resumed>")
		begun, ok := j.resume(c.pid, name)
		if !ok {
			// It began before strace attached.
			return false, nil
		}
		c.name, c.firstLine, rest = name, begun.firstLine, begun.arguments+tail
	} else {
		var ok bool
		if c.name, rest, ok = strings.Cut(rest, "("); !ok || !isName(c.name) {
			return false, errors.New("is not a system call")
		}
	}
	if at := strings.LastIndex(rest, "<"); at >= 0 && strings.HasSuffix(rest, " ...>") {
		c.unfinished, c.arguments = true, rest[:at]
		j.unfinished[c.pid] = *c
		return true, nil
	}
	return true, c.finish(rest)
}

func isName(s string) bool {
	return s != "" && strings.Trim(s, "abcdefghijklmnopqrstuvwxyz0123456789_?") == ""
}

// resume finds a call's start. That has another process's number if the
// process was or is the only one, or if a thread has called execve.
func (j *joiner) resume(pid int, name string) (begun call, ok bool) {
	if begun, ok = j.unfinished[pid]; !ok || begun.name != name {
		ok = false
		for other, c := range j.unfinished {
			if c.name == name && (pid == 0 || other == 0 || name == "execve") && (!ok || c.line > begun.line) {
				begun, ok = c, true
			}
		}
	}
	if ok {
		delete(j.unfinished, begun.pid)
	}
	return begun, ok
}
