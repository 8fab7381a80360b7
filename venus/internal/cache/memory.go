package cache

import (
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// generation is half of what memory holds. It covers a window of read-ahead.
const generation = 20 << 20

// memory holds verified blocks that were just used, so that they are not read
// and hashed again. When the young half fills, the old half is let go.
type memory struct {
	mu         sync.Mutex
	young, old map[content.Ref][]byte
	size       int
}

func newMemory() *memory { return &memory{young: map[content.Ref][]byte{}} }

func (m *memory) get(ref content.Ref) []byte {
	m.mu.Lock()
	defer m.mu.Unlock()
	if block, ok := m.young[ref]; ok {
		return block
	}
	return m.old[ref]
}

func (m *memory) put(ref content.Ref, block []byte) {
	const overhead = 128
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.size += cap(block) + overhead; m.size > generation {
		m.young, m.old, m.size = map[content.Ref][]byte{}, m.young, cap(block)
	}
	m.young[ref] = block
}

func (m *memory) drop(ref content.Ref) {
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.young, ref)
	delete(m.old, ref)
}
