package server

import (
	"cmp"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
)

// ImportStats count what an import has done.
type ImportStats struct {
	// Seen counts the source's files, folders and links.
	Seen int64
	// Bytes counts those read from new and changed files.
	Bytes int64
	// Changes counts the operations committed.
	Changes int64
	// Deleted counts the names that had gone from the source. Once the import has ended, FirstDeleted is one.
	Deleted      int64
	FirstDeleted string
	// Skipped counts what could not be read, and the folders whose disks seem to be missing.
	// Once the import has ended, FirstSkipped says why for one.
	Skipped      int64
	FirstSkipped error
	// Stranger says that the path held another folder when it was last imported.
	Stranger bool
}

func importStats(r importer.Result) ImportStats {
	stats := ImportStats{
		Seen: r.Seen, Bytes: r.Bytes, Changes: r.Changes, Deleted: r.Deleted, Skipped: r.Skipped, Stranger: r.Stranger,
	}
	if len(r.DeletedPaths) > 0 {
		stats.FirstDeleted = r.DeletedPaths[0]
	}
	if len(r.Skips) > 0 {
		stats.FirstSkipped = r.Skips[0]
	}
	return stats
}

// A local volume is imported into without a connection.
type local struct {
	*home.Volume
	intake *home.Intake
}

func (v local) Passed(p volume.Position) (bool, error) {
	found, err := v.PositionAt(p.Seq)
	if errors.Is(err, home.ErrUnknownPosition) {
		return false, nil
	}
	return found == p, err
}

func (v local) Lookup(at volume.Link) (*volume.Node, error) {
	if err := v.Refresh(); err != nil {
		return nil, err
	}
	state := v.Now()
	if at.Name == "" {
		return state.Named(at.Dir)
	}
	id, err := state.Child(at)
	if err != nil || id.IsZero() {
		return nil, err
	}
	return state.Named(id)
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

// Import applies to a volume whatever differs between folder and its own last
// import or its export, as one more host's changes. Progress may be nil.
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
	job := importer.Job{Volume: local{v, intake}, Archive: s.registry.shelf(entry, v), DataDir: s.dir}
	job.NotesDir = s.importNotes
	if progress != nil {
		job.Progress = func(stats importer.Stats) { progress(importStats(importer.Result{Stats: stats})) }
	}
	result, err := job.Run(ctx, folder)
	return importStats(result), cmp.Or(err, intake.Flush())
}
