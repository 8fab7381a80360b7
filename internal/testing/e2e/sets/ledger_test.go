package sets

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"
)

// A ledger has what programs have reported, and the story of a run.
type ledger struct {
	mu                   sync.Mutex
	began                time.Time
	committed, forbidden []string
	counts               map[string]int
	story                []string
}

func (l *ledger) note(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.story = append(l.story, fmt.Sprintf("%6.3f ", time.Since(l.began).Seconds())+fmt.Sprintf(format, args...))
}

func (l *ledger) count(what string, n int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.counts[what] += n
}

// record notes that a word stands for so many commits or rows, unless its program gave an error, which it returns.
func (l *ledger) record(what, word string, n int, err error) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.committed = append(l.committed, word)
		l.counts[what] += n
	}
	return err
}

// forbid notes a word that is never committed.
func (l *ledger) forbid(word string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.forbidden = append(l.forbidden, word)
}

// audit compares the ledger with what the sets hold in the end.
func (l *ledger) audit(held []string) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	isHeld := func(word string) bool { return slices.Contains(held, word) }
	if lost := slices.DeleteFunc(slices.Clone(l.committed), isHeld); len(lost) > 0 {
		return fmt.Errorf("committed and lost: %s", strings.Join(lost, " "))
	} else if i := slices.IndexFunc(l.forbidden, isHeld); i >= 0 {
		return fmt.Errorf("%s is there, and was never committed", l.forbidden[i])
	}
	return nil
}
