package carry

import (
	"context"
	"io/fs"
	"maps"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry/record"
)

// A scan is the device's files with their hashes, kept in step with changes so
// that the index can be written without reading them again. It rests on sizes
// and times, so it is enough to leave a file alone but never to change one.
type scan struct {
	device *device
	files  map[string]index.Entry
	// indexed says that the device's index has the same.
	indexed bool
}

func scanDevice(ctx context.Context, d *device, progress func(Progress)) (*scan, error) {
	entries, indexed, err := index.Scan(ctx, d.path, index.Options{Progress: func(p index.Progress) {
		progress(Progress{"Checking the device", max(p.Hashed, p.Found-p.ToHash), p.Found, p.HashedBytes, p.ToHashBytes})
	}})
	if err == nil && !d.present() {
		err = ErrAbsent
	}
	s := &scan{device: d, files: make(map[string]index.Entry, len(entries)), indexed: indexed}
	for _, e := range entries {
		s.files[e.Path] = e
	}
	return s, err
}

func refOf(e index.Entry) content.Ref { return content.Ref{Size: e.Size, Digest: e.Digest} }

// learn notes what a file holds.
func (s *scan) learn(at string, sums content.Sums, info fs.FileInfo) {
	s.files[at] = index.Entry{Path: at, Size: sums.Ref.Size, Digest: sums.Ref.Digest, SHA1: sums.SHA1, Chunks: sums.Chunks}
	s.retime(at, info)
}

// retime notes a file's time. One so recent that an edit could keep it is left
// out, which makes the index wait and read the file.
func (s *scan) retime(at string, info fs.FileInfo) {
	e, ok := s.files[at]
	if !ok {
		return
	}
	step := 20 * time.Millisecond
	if e.ModTime = info.ModTime(); e.ModTime.Nanosecond() == 0 {
		step += 2 * time.Second
	}
	if time.Since(e.ModTime).Abs() < step {
		e.ModTime = time.Time{}
	}
	s.files[at], s.indexed = e, false
}

func (s *scan) forget(at string) {
	delete(s.files, at)
	s.indexed = false
}

// writeIndex brings the index up to date, with the origins that r has.
func (s *scan) writeIndex(ctx context.Context, r *record.Record) error {
	for at, e := range s.files {
		var origin string
		carried := r.Entries[at]
		if carried.Origin != at {
			origin = carried.Origin
		}
		if e.Origin != origin || e.Offset != carried.Offset {
			e.Origin, e.Offset = origin, carried.Offset
			s.files[at], s.indexed = e, false
		}
	}
	if s.indexed {
		return nil
	}
	if !s.device.present() {
		return ErrAbsent
	}
	return s.device.change(func() error {
		_, err := index.Build(ctx, s.device.path, index.Options{Known: slices.Collect(maps.Values(s.files))})
		return err
	})
}
