package segment

import (
	"errors"
	"log/slog"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
	"github.com/caravanfs/caravanfs/internal/store/seglog/internal/record"
)

// A Sealer does the slow work behind a Writer: it starts write-back early, and
// gives each full segment its summary and a sync.
type Sealer struct {
	writer *Writer
	logger *slog.Logger

	mu   sync.Mutex
	done uint64 // segments up to this one have had their turn
}

// NewSealer returns the sealer of a writer's segments.
func NewSealer(w *Writer, logger *slog.Logger) *Sealer { return &Sealer{writer: w, logger: logger} }

// Run works until stop is closed.
func (s *Sealer) Run(stop <-chan struct{}) {
	for {
		select {
		case <-stop:
			return
		case <-s.writer.wake:
			s.startFlush()
			_ = s.CatchUp() // the writer remembers a failed sync
		}
	}
}

func (s *Sealer) startFlush() {
	w := s.writer
	w.mu.Lock()
	active := w.active
	if active != nil {
		w.files.retain(active)
		defer w.files.release(active)
	}
	w.mu.Unlock()
	if active == nil {
		return
	}
	if flusher, ok := active.File.(disk.Flusher); ok {
		flusher.StartFlush()
	}
}

// CatchUp summarizes and syncs the segments that have been sealed so far.
func (s *Sealer) CatchUp() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	w := s.writer
	if s.done+1 >= w.Position().Segment {
		return nil
	}
	for _, info := range w.catalog.All() {
		if !info.Sealed || info.ID <= s.done {
			continue
		}
		if _, err := w.synced(0); err != nil {
			return err
		}
		s.done = info.ID
		if info.Size > info.End {
			continue
		}
		if err := s.summarize(info); err != nil {
			s.logger.Warn("a segment has no summary, and will be slower to list", "segment", Name(info.ID), "error", err)
		}
		if w.crowded() {
			_ = w.sync(true) // reported below
		}
	}
	return w.sync(true)
}

// summarize reads the segment back from the page cache, so that the writer
// need not remember its records, nor recover them after a restart.
func (s *Sealer) summarize(info Info) error {
	w := s.writer
	h, err := w.files.acquire(info.ID)
	if err != nil {
		return err
	}
	defer w.files.release(h)
	summary, err := record.NewReader(h, info.End, w.files.log, info.ID).Summarize(info.End)
	if err != nil {
		return err
	}
	if err := w.reserve.Spend(Ordinary, func() (int, error) {
		if _, err := h.WriteAt(summary, info.End); err != nil {
			return len(summary), errors.Join(err, h.Truncate(info.End))
		}
		return 0, nil
	}); err != nil {
		return err
	}
	w.catalog.update(info.ID, func(info *Info) { info.Size = info.End + int64(len(summary)) })
	w.mu.Lock()
	defer w.mu.Unlock()
	w.needsSync(h)
	return nil
}
