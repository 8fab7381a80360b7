package server

import (
	"context"
	"os"

	"github.com/caravanfs/caravanfs/server/internal/importer"
)

// ImportStats count what an import has done.
type ImportStats struct {
	// Seen counts the source's files, folders and links.
	Seen int64
	// Bytes counts those read from new and changed files.
	Bytes int64
	// Changes counts the operations committed.
	Changes int64
	// Skipped counts what could not be read, and FirstSkipped says why for one.
	Skipped      int64
	FirstSkipped error
}

// Import applies to a volume whatever differs between folder and the last
// import, as one more host's changes. Progress may be nil.
func (s *Server) Import(ctx context.Context, volumeName, folder string, progress func(ImportStats)) (ImportStats, error) {
	v, err := s.registry.volume(volumeName)
	if err != nil {
		return ImportStats{}, err
	}
	prefix, err := s.registry.prefix(volumeName)
	if err != nil {
		return ImportStats{}, err
	}
	own, err := os.Stat(s.dir)
	if err != nil {
		return ImportStats{}, err
	}
	stats, err := importer.Job{
		Volume: v, Store: s.store, Prefix: append([]byte(tableImported), prefix...), Exclude: own,
		Progress: func(stats importer.Stats) {
			if progress != nil {
				progress(ImportStats(stats))
			}
		},
	}.Run(ctx, folder)
	return ImportStats(stats), err
}
