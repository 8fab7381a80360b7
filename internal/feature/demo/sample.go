package demo

import (
	"context"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
)

// The copies of the sample, in the scratch folder.
const (
	originalCopy  = "original"
	currentDevice = "current-device"
	staleDevice   = "stale-device"
)

const (
	// Even if nothing compresses, this much crosses the link in 13 seconds.
	mostBytes = 16_000_000
	mostFiles = 3000
	// mostEntries ends the search of a tree that has few files that fit.
	mostEntries = 20_000

	// The stale device has an older text of every tenth file, and lacks every fiftieth.
	editedEvery  = 10
	missingEvery = 50
)

// A Sample is the regular files of a folder that the demo has time for.
type Sample struct {
	Folder string `json:"folder"`
	Files  int    `json:"files"`
	Bytes  int64  `json:"bytes"`
	// Partial says that files were left out, as too many, too large or unreadable.
	Partial bool `json:"partial"`
	// Stale counts the files that differ on the stale device or are not there.
	Stale int `json:"stale_files"`
}

// take copies the sample into three new folders, and ages the last.
func (s *Sample) take(ctx context.Context, original, current, stale string) error {
	entries := 0
	err := filepath.WalkDir(s.Folder, func(path string, entry fs.DirEntry, err error) error {
		if entries++; s.Files == mostFiles || entries > mostEntries {
			s.Partial = true
			return fs.SkipAll
		}
		if err != nil || !entry.Type().IsRegular() {
			s.Partial = s.Partial || err != nil
			return ctx.Err()
		}
		data, ok := readUpTo(path, mostBytes-s.Bytes)
		if !ok {
			s.Partial = true
			return ctx.Err()
		}
		name, err := filepath.Rel(s.Folder, path)
		if err != nil {
			return err
		}
		return s.add(name, data, original, current, stale)
	})
	if err == nil && s.Files == 0 {
		return fmt.Errorf("%s has no readable file of up to %d MB; name another folder", s.Folder, mostBytes/1_000_000)
	}
	return err
}

func (s *Sample) add(name string, data []byte, original, current, stale string) error {
	copies := map[string][]byte{original: data, current: data, stale: data}
	switch {
	case s.Files%missingEvery == missingEvery-1:
		delete(copies, stale)
		s.Stale++
	case s.Files%editedEvery == 0:
		middle := len(data) / 2
		copies[stale] = slices.Concat(data[:middle], []byte("a line that has since been deleted\n"), data[middle:])
		s.Stale++
	}
	s.Files++
	s.Bytes += int64(len(data))
	for folder, content := range copies {
		path := filepath.Join(folder, name)
		if err := os.MkdirAll(filepath.Dir(path), 0o755); err != nil {
			return err
		}
		if err := os.WriteFile(path, content, 0o644); err != nil {
			return err
		}
	}
	return nil
}

// readUpTo reads a file unless it is unreadable or larger than limit.
func readUpTo(path string, limit int64) (data []byte, ok bool) {
	f, err := os.Open(path)
	if err != nil {
		return nil, false
	}
	defer func() { _ = f.Close() }()
	info, err := f.Stat()
	if err != nil || info.Size() > limit {
		return nil, false
	}
	data, err = io.ReadAll(io.LimitReader(f, info.Size()))
	return data, err == nil
}
