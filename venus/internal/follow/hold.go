package follow

import (
	"sync"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A Hold keeps a view at its position, except when a refresh is asked for.
// The zero Hold lets it follow the log as that grows.
type Hold struct {
	// Changed is raised when anything below does.
	Changed wake.Signal

	mu    sync.Mutex
	state holdState
}

type holdState struct {
	held bool
	// withdrawn says that whoever asked last has given up.
	withdrawn bool
	// asked counts the requests, and served those that the view has caught up with.
	asked, served uint64
	// goal is the sequence number that the last request is for, unless that is the head.
	goal *uint64
}

func (h *Hold) change(change func(*holdState)) holdState {
	h.mu.Lock()
	defer h.mu.Unlock()
	change(&h.state)
	h.Changed.Raise()
	return h.state
}

func (h *Hold) get() holdState {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.state
}

// Set starts or ends the hold, and withdraws all requests.
func (h *Hold) Set(held bool) {
	h.change(func(s *holdState) { s.held, s.served, s.goal = held, s.asked, nil })
}

// Withdraw gives up on the requests so far, until there is another.
func (h *Hold) Withdraw() { h.change(func(s *holdState) { s.withdrawn = true }) }

// Held reports whether the view stays where it is.
func (h *Hold) Held() bool { return h.get().held }

// Refresh asks for the view to be brought to the home's head, once.
func (h *Hold) Refresh() (done func() bool) { return h.ask(nil) }

// MoveTo asks the same for any sequence number. Nothing may be pending.
func (h *Hold) MoveTo(seq uint64) (done func() bool) { return h.ask(&seq) }

func (h *Hold) ask(goal *uint64) func() bool {
	ticket := h.change(func(s *holdState) { s.asked, s.goal, s.withdrawn = s.asked+1, goal, false }).asked
	return func() bool { return h.get().served >= ticket }
}

func (h *Hold) serve(ticket uint64) {
	h.change(func(s *holdState) { s.served = max(s.served, ticket) })
}

func (s holdState) paused() bool { return s.held && (s.served >= s.asked || s.withdrawn) }
