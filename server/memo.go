package server

import (
	"sync"
	"time"
)

// A memo lets the many callers who need one thing at about the same moment
// share one reading of it. The zero value is ready.
type memo[K comparable, V any] struct {
	mu     sync.Mutex
	known  map[K]*recalled[V]
	order  []K
	weight int
}

type recalled[V any] struct {
	get    func() (V, error)
	since  time.Time
	weight int
}

const (
	memoLife   = time.Second
	memoWeight = 32 << 20
	// leastWeight is about what it takes to remember anything.
	leastWeight = 512
)

// get returns what read gave, or gives now. Read also says how many bytes the value holds.
func (m *memo[K, V]) get(key K, read func() (V, int, error)) (V, error) {
	m.mu.Lock()
	m.trim()
	r := m.known[key]
	if r == nil {
		r = &recalled[V]{since: time.Now(), weight: leastWeight}
		r.get = sync.OnceValues(func() (V, error) {
			value, weight, err := read()
			m.mu.Lock()
			defer m.mu.Unlock()
			if m.known[key] == r {
				r.weight, m.weight = r.weight+weight, m.weight+weight
			}
			return value, err
		})
		if m.known == nil {
			m.known = map[K]*recalled[V]{}
		}
		m.known[key], m.order, m.weight = r, append(m.order, key), m.weight+r.weight
	}
	m.mu.Unlock()
	return r.get()
}

func (m *memo[K, V]) trim() {
	for ; len(m.order) > 0; m.order = m.order[1:] {
		oldest := m.known[m.order[0]]
		if m.weight <= memoWeight && time.Since(oldest.since) < memoLife {
			return
		}
		m.weight -= oldest.weight
		delete(m.known, m.order[0])
	}
}

// bells wake the calls that wait for news of one volume, and no others. The zero value is ready.
type bells struct {
	mu       sync.Mutex
	byVolume map[uint32]chan struct{}
}

// next returns a channel that the volume's next ring closes.
func (b *bells) next(volume uint32) <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.byVolume == nil {
		b.byVolume = map[uint32]chan struct{}{}
	}
	if b.byVolume[volume] == nil {
		b.byVolume[volume] = make(chan struct{})
	}
	return b.byVolume[volume]
}

func (b *bells) ring(volume uint32) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if bell := b.byVolume[volume]; bell != nil {
		close(bell)
		delete(b.byVolume, volume)
	}
}
