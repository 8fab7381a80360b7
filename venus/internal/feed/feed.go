// Package feed tells any number of listeners how the tree that a mount shows has changed.
// Publishing only queues, so no listener's code ever runs under the publisher's lock.
package feed

import (
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A Change is a node before and after. Either may be nil.
type Change struct{ Old, New *volume.Node }

// An Event is the changes that happened at once. Listeners share it, and do not change it.
type Event []Change

// A Feed is safe for concurrent use. The zero Feed has no listeners.
type Feed struct {
	mu        sync.Mutex
	listeners []*Listener
}

// A Listener has the events that it has not taken yet. They are kept without limit, so it must take them promptly.
type Listener struct {
	// Arrived is raised when there is a new event.
	Arrived wake.Signal

	feed   *Feed
	events []Event
}

// Listen returns a listener that gets every event from now until it is closed.
func (f *Feed) Listen() *Listener {
	f.mu.Lock()
	defer f.mu.Unlock()
	l := &Listener{feed: f}
	f.listeners = append(f.listeners, l)
	return l
}

// Publish gives an event to every listener, unless it is empty.
func (f *Feed) Publish(e Event) {
	if len(e) == 0 {
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	for _, l := range f.listeners {
		l.events = append(l.events, e)
		l.Arrived.Raise()
	}
}

// Take returns the events since the last call, in order.
func (l *Listener) Take() (events []Event) {
	l.feed.mu.Lock()
	defer l.feed.mu.Unlock()
	events, l.events = l.events, nil
	return events
}

// Close ends the listening.
func (l *Listener) Close() {
	l.feed.mu.Lock()
	defer l.feed.mu.Unlock()
	l.feed.listeners = slices.DeleteFunc(l.feed.listeners, func(other *Listener) bool { return other == l })
}
