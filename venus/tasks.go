package venus

import (
	"context"
	"sync"
)

// tasks runs background work, and waits for it before the cache is closed.
type tasks struct {
	ctx    context.Context
	cancel context.CancelFunc

	mu      sync.Mutex
	running int
	idle    sync.Cond
}

func newTasks() *tasks {
	t := new(tasks)
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.idle.L = &t.mu
	return t
}

// start runs a task even after stop, so that whoever waits for it gets an answer.
func (t *tasks) start(task func(context.Context)) {
	t.count(+1)
	go func() {
		defer t.count(-1)
		task(t.ctx)
	}()
}

func (t *tasks) count(by int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.running += by; t.running == 0 {
		t.idle.Broadcast()
	}
}

func (t *tasks) stop() {
	t.cancel()
	t.mu.Lock()
	defer t.mu.Unlock()
	for t.running > 0 {
		t.idle.Wait()
	}
}
