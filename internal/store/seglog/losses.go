package seglog

import (
	"bytes"
	"fmt"
	"log/slog"
	"slices"
	"sync"
)

// losses remembers the keys of the records that had to be dropped.
type losses struct {
	logger *slog.Logger
	mu     sync.Mutex
	keys   [][]byte
}

func (l *losses) add(key []byte) {
	l.logger.Error("dropped a damaged record", "key", fmt.Sprintf("%x", key))
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keys = append(l.keys, bytes.Clone(key))
}

func (l *losses) addAll(keys [][]byte) {
	l.logger.Error("segment files are missing", "records", len(keys))
	l.mu.Lock()
	defer l.mu.Unlock()
	l.keys = append(l.keys, keys...)
}

func (l *losses) list() [][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Clone(l.keys)
}
