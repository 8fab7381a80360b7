// Package strace reads the output of strace -f. It follows each process's
// descriptors and working directory, and keeps the calls about one folder.
package strace

import (
	"cmp"
	"io"
	"path"
	"regexp"
	"strings"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// unnamed stands for the first working directory if the trace never names it.
// No path that a program gives can lead into it.
const unnamed = "/\x00"

var firstLine = regexp.MustCompile(`^strace: |^[^"(]*(\b[a-z_][a-z0-9_]*\(|<\.\.\. \w+ resumed>|\+\+\+ |--- SIG)`)

// Starts reports whether strace's output could start with this line.
func Starts(line string) bool { return firstLine.MatchString(plain(line)) }

// A Survey is what must be known of a whole trace to make sense of its start.
type Survey struct {
	// start is the first process's working directory, or "".
	start string
	// children holds the process made by the call that begins on a line, if that
	// call ends on another. The child's own calls may come in between.
	children map[int]int
}

// NewSurvey reads a trace once.
func NewSurvey(in io.Reader) (*Survey, error) {
	s := &Survey{children: map[int]int{}}
	var hints startHints
	err := readCalls(in, func(c *call) error {
		if child, ok := c.value(); ok && c.forks() && c.firstLine != c.line {
			s.children[c.firstLine] = int(child)
		}
		hints.take(c)
		return nil
	})
	s.start = cmp.Or(hints.stated, hints.implied)
	return s, err
}

// Start is the folder in which the traced command started, or "" if the trace does not say.
func (s *Survey) Start() string { return s.start }

// ReadAll reads the trace again. It keeps what happened below root, an absolute
// path, or else below the start, and counts the calls on other paths.
func (s *Survey) ReadAll(in io.Reader, root string, visit trace.Visit) (outside int, err error) {
	m := &machine{survey: s, visit: visit, root: cmp.Or(root, s.start, unnamed)}
	m.processes.start = cmp.Or(s.start, m.root)
	err = readCalls(in, m.take)
	return m.outside, err
}

// startHints looks for the working directory's name until some process leaves it.
type startHints struct {
	stated, implied string
	left            bool
	// checked is the absolute path that the last call found to be a folder.
	checked string
}

func (h *startHints) take(c *call) {
	if h.left || h.stated != "" || c.unfinished {
		return
	}
	checked := h.checked
	h.checked = ""
	switch first := c.arg(0); {
	case c.name == "chdir" || c.name == "fchdir":
		h.left = c.errno == ""
	case strings.HasPrefix(first, "AT_FDCWD<"):
		h.stated = annotation(first)
	case c.name == "getcwd":
		if dir, ok := text(first); ok && path.IsAbs(dir) {
			h.stated = path.Clean(dir)
		}
	case c.errno == "" && (c.name == "stat" || first == "AT_FDCWD" && (c.name == "newfstatat" || c.name == "statx")):
		// A shell starts by comparing $PWD with ".", and calls getcwd if they differ.
		at, ok := text(first)
		if !ok {
			at, _ = text(c.arg(1))
		}
		if at == "." && h.implied == "" {
			h.implied = checked
		} else if path.IsAbs(at) && strings.Contains(c.arguments, "S_IFDIR") {
			h.checked = path.Clean(at)
		}
	}
}
