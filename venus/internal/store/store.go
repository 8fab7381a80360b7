// Package store opens a cache folder: its lock, its segment log, and its format.
package store

import (
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/gofrs/flock"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

const (
	format = "CaravanFS cache 2"
	// firstFormat is the first release's. Its records are read as they are, but that release could not read later ones.
	firstFormat = "CaravanFS cache 1"

	leastSegment = 256 << 10
)

// A Store is an open cache folder.
type Store struct {
	*seglog.Log
	// Margin is how much room to hold for a full disk: enough to clean a segment.
	Margin int64
	dir    string
	lock   *flock.Flock
	space  atomic.Pointer[space]
	// segments is nil on a test's disk.
	segments *segments
	// noted has the keys that inspections have dropped.
	noted [][]byte
	// dismissed counts the first of all dropped keys, of which the user has been told.
	dismissed atomic.Int64
}

// Open takes the folder for this process alone. A test may put the log on a disk of its own.
func Open(dir string, disk seglog.Disk, segmentSize int64, logger *slog.Logger) (*Store, error) {
	s, err := open(dir, disk, segmentSize, logger)
	if err == nil {
		// On a full disk the next mount hears of them again.
		_ = s.heedLosses()
	}
	return s, err
}

func open(dir string, disk seglog.Disk, segmentSize int64, logger *slog.Logger) (*Store, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	s := &Store{dir: dir, lock: flock.New(filepath.Join(dir, "lock"))}
	if locked, err := s.lock.TryLock(); err != nil {
		return nil, err
	} else if !locked {
		return nil, fmt.Errorf("%s: the cache is in use by another mount; unmount that, or choose another --cache", dir)
	}
	options := seglog.Options{SegmentSize: segmentSize, Padded: true, Logger: logger}
	s.Margin = leastSegment
	var err error
	if disk == nil {
		options.SegmentSize = min(segmentSize, s.largestSegment())
		s.Margin = min(2*options.SegmentSize, seglog.DefaultSegmentSize)
		options.IndexPath = s.indexPath()
		s.segments, err = openSegments(filepath.Join(dir, "log"))
		disk = s.segments
	}
	if err == nil {
		s.Log, err = seglog.Open(disk, options)
	}
	if err == nil {
		err = s.checkFormat()
	}
	if err == nil {
		err = s.readLosses()
	}
	if err != nil {
		_ = s.Close()
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	return s, nil
}

// largestSegment keeps segments small beside the disk, since only whole ones give their room back.
func (s *Store) largestSegment() int64 {
	var st syscall.Statfs_t
	if syscall.Statfs(s.dir, &st) != nil || st.Blocks == 0 {
		return seglog.DefaultSegmentSize
	}
	return max(int64(st.Blocks)*int64(st.Bsize)/64, leastSegment)
}

func (s *Store) indexPath() string { return filepath.Join(s.dir, "index.db") }

func (s *Store) checkFormat() error {
	stored, err := s.Get(table.Key(table.Format))
	if errors.Is(err, kv.ErrNotFound) || string(stored) == firstFormat {
		// A cache on a full disk must still mount and upload.
		b := kv.Batch{Need: kv.Urgent}
		b.Put(table.Key(table.Format), []byte(format))
		return s.Write(&b)
	}
	if err == nil && string(stored) != format {
		err = fmt.Errorf("this holds %.40q, not %q; upgrade cfs, or choose another --cache", stored, format)
	}
	return err
}

// Set writes one small value.
func (s *Store) Set(key, value []byte) error {
	var b kv.Batch
	b.Put(key, value)
	return s.Write(&b)
}

// Space returns the room left on the folder's disk, and the size of the index.
// It is asked before every write, so on a roomy disk it repeats a recent answer.
func (s *Store) Space() (free, index int64) {
	const roomy, recent = 4 << 30, 50 * time.Millisecond
	last := s.space.Load()
	if last == nil || last.free < roomy || time.Since(last.at) > recent {
		last = &space{at: time.Now()}
		last.free, last.index = s.measure()
		s.space.Store(last)
	}
	return last.free, last.index
}

type space struct {
	at          time.Time
	free, index int64
}

func (s *Store) measure() (free, index int64) {
	if info, err := os.Stat(s.indexPath()); err == nil {
		index = info.Size()
	}
	var st syscall.Statfs_t
	if syscall.Statfs(s.dir, &st) != nil {
		return 1 << 60, index
	}
	return int64(st.Bavail) * int64(st.Bsize), index
}

// Close lets go of the folder.
func (s *Store) Close() error {
	var err error
	if s.Log != nil {
		err = s.Log.Close()
	}
	return errors.Join(err, s.lock.Unlock())
}
