package kv

import "sync"

// Watchers implements Shared.Watch within one process. The zero value is ready.
type Watchers struct {
	mu      sync.Mutex
	byTopic map[string]map[*watcher]bool
}

type watcher struct {
	heard        func()
	due, running bool
}

// Watch implements Shared. A call that has begun may outlast stop.
func (w *Watchers) Watch(topic string, heard func()) (stop func()) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byTopic == nil {
		w.byTopic = map[string]map[*watcher]bool{}
	}
	if w.byTopic[topic] == nil {
		w.byTopic[topic] = map[*watcher]bool{}
	}
	one := &watcher{heard: heard}
	w.byTopic[topic][one] = true
	return func() {
		w.mu.Lock()
		defer w.mu.Unlock()
		one.due = false
		if delete(w.byTopic[topic], one); len(w.byTopic[topic]) == 0 {
			delete(w.byTopic, topic)
		}
	}
}

// Tell has the topics' watchers called, and does not wait for them.
func (w *Watchers) Tell(topics ...string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	for _, topic := range topics {
		w.tell(topic)
	}
}

// TellAll is for when notices may have been missed.
func (w *Watchers) TellAll() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for topic := range w.byTopic {
		w.tell(topic)
	}
}

func (w *Watchers) tell(topic string) {
	for one := range w.byTopic[topic] {
		if one.due = true; !one.running {
			one.running = true
			go func() {
				for w.take(one) {
					one.heard()
				}
			}()
		}
	}
}

func (w *Watchers) take(one *watcher) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	one.running, one.due = one.due, false
	return one.running
}
