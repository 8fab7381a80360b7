package server

import (
	"cmp"
	"context"
	"os"

	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/importer"
	"github.com/caravanfs/caravanfs/internal/volume"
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

// A local volume is imported into without a connection.
type local struct {
	*home.Volume
	intake *home.Intake
}

func (v local) Put(ref content.Ref, block []byte) error { return v.intake.Put(ref, block) }

func (v local) SetSHA1(ref content.Ref, sum content.SHA1) error { return v.intake.SetSHA1(ref, sum) }

func (v local) Commit(ops []*volume.Op) error {
	err := v.intake.Flush()
	if err == nil {
		_, err = v.Volume.Commit(ops)
	}
	return err
}

// Import applies to a volume whatever differs between folder and the last
// import, as one more host's changes. Progress may be nil.
func (s *Server) Import(ctx context.Context, volumeName, folder string, progress func(ImportStats)) (ImportStats, error) {
	entry, err := s.registry.entry(volumeName)
	if err != nil {
		return ImportStats{}, err
	}
	v, err := s.registry.open(entry)
	if err != nil {
		return ImportStats{}, err
	}
	intake := v.Intake()
	intake.Quota = entry.Quota
	own, err := os.Stat(s.dir)
	if err != nil {
		return ImportStats{}, err
	}
	stats, err := importer.Job{
		Volume: local{v, intake}, Store: s.store.Shared, Prefix: append(entry.Prefix(), tableImported), Exclude: own,
		Progress: func(stats importer.Stats) {
			if progress != nil {
				progress(ImportStats(stats))
			}
		},
	}.Run(ctx, folder)
	return ImportStats(stats), cmp.Or(err, intake.Flush())
}
