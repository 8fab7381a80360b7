package store

import (
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/seglog"
)

// segments is the log's folder. It notices files that someone else deletes,
// which the log cannot: it has them open, and goes on writing to them.
type segments struct {
	seglog.Disk
	dir string

	mu    sync.Mutex
	names map[string]bool
	// seen is the folder as it has been since a time, and counted is when its files were last counted.
	seen           os.FileInfo
	since, counted time.Time
	lost           error
}

func openSegments(dir string) (*segments, error) {
	disk, err := seglog.Dir(dir)
	if err != nil {
		return nil, err
	}
	s := &segments{Disk: disk, dir: dir, names: map[string]bool{}}
	names, err := disk.List()
	for _, name := range names {
		s.note(name)
	}
	return s, err
}

// note passes over files that hold no records, such as the log's reserve of room.
func (s *segments) note(name string) {
	if filepath.Ext(name) == ".seg" {
		s.names[name] = true
	}
}

func (s *segments) Create(name string) (seglog.File, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f, err := s.Disk.Create(name)
	if err == nil {
		s.note(name)
	}
	return f, err
}

func (s *segments) Remove(name string) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.names, name)
	return s.Disk.Remove(name)
}

// tick is how long a folder's time may stay the same while the folder changes.
func tick(t time.Time) time.Duration {
	if t.Nanosecond() == 0 {
		// The file system may keep only seconds, or every other one.
		return 3 * time.Second
	}
	return 50 * time.Millisecond
}

// check counts the files if the folder has changed. A deletion that comes within a tick of the last change can leave
// the folder's time as it was. Until the files have been counted after that, a thorough check always counts them.
func (s *segments) check(thorough bool) error {
	const moment = 100 * time.Millisecond
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lost != nil {
		return s.lost
	}
	now, err := os.Stat(s.dir)
	if os.IsNotExist(err) {
		s.lost = fmt.Errorf("the cache %s has been deleted or moved while it was mounted", filepath.Dir(s.dir))
		return s.lost
	} else if err != nil {
		return err
	}
	began := time.Now()
	if s.seen == nil || !os.SameFile(s.seen, now) || !s.seen.ModTime().Equal(now.ModTime()) {
		s.seen, s.since, s.counted = now, began, time.Time{}
	}
	settled := s.counted.Sub(s.since) > tick(now.ModTime())
	if (settled || !thorough) && began.Sub(s.counted) < moment {
		return nil
	}
	names, err := s.List()
	if err != nil {
		return err
	}
	missing := len(s.names)
	for _, name := range names {
		if s.names[name] {
			missing--
		}
	}
	if missing > 0 {
		s.lost = fmt.Errorf("%d of the files in the cache %s have been deleted while it was mounted", missing, filepath.Dir(s.dir))
	}
	s.counted = began
	return s.lost
}

// Intact says why the cache can no longer keep work, if some of it has been deleted. It is cheap enough for every write.
func (s *Store) Intact() error {
	if s.segments == nil {
		return nil
	}
	return s.segments.check(false)
}

// Verify is Intact for a promise such as fsync's. It misses no deletion, however recent.
func (s *Store) Verify() error {
	if s.segments == nil {
		return nil
	}
	return s.segments.check(true)
}
