package cli

import (
	"fmt"
	"io"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/term"
)

const progressInterval = 100 * time.Millisecond

// Progress keeps one line of a terminal up to date. It is silent anywhere
// else, and safe for concurrent use.
type Progress struct {
	out io.Writer
	// width is nil unless out is a terminal.
	width func() int
	now   func() time.Time

	mu      sync.Mutex
	shownAt time.Time
	shown   int // characters on the line
}

// NewProgress shows progress on w, if that is a terminal.
func NewProgress(w io.Writer) *Progress {
	p := &Progress{out: w, now: time.Now}
	if f, ok := w.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		p.width = func() int {
			if columns, _, err := term.GetSize(int(f.Fd())); err == nil && columns > 0 {
				return columns
			}
			return 80
		}
	}
	return p
}

// Update replaces the line, unless it was replaced a moment ago.
func (p *Progress) Update(line string) { p.updateWith(func() string { return line }) }

// updateWith is Update for callers too busy to format lines that are not shown.
func (p *Progress) updateWith(line func() string) {
	if p.width == nil {
		return
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	now := p.now()
	if now.Sub(p.shownAt) < progressInterval {
		return
	}
	// A line that wrapped could not be overwritten.
	text := []rune(Safe(line()))
	text = text[:min(len(text), p.width()-1)]
	// Spaces erase on every terminal, also where escape codes do not.
	_, _ = fmt.Fprintf(p.out, "\r%-*s", p.shown, string(text))
	p.shownAt, p.shown = now, len(text)
}

// Done erases the line, so that other output can follow.
func (p *Progress) Done() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.shown > 0 {
		_, _ = fmt.Fprintf(p.out, "\r%s\r", strings.Repeat(" ", p.shown))
	}
	p.shownAt, p.shown = time.Time{}, 0
}
