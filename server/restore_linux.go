package server

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/store/backup"
)

// RestoredFiles says what RestoreFiles has done so far.
type RestoredFiles struct {
	// Backup is the one that the files are from.
	Backup Backup `json:"backup"`
	Items  int64  `json:"items"`
	Bytes  int64  `json:"bytes"`
	// Plain counts the items that lack a device node, a set-id bit or an extended attribute.
	Plain int64 `json:"plain"`
	// Lost names what could not be written. None of it is left in part.
	Lost []CheckFinding `json:"lost"`
}

// FilesOptions say what RestoreFiles is to get.
type FilesOptions struct {
	// Number is the backup's, or zero for the newest.
	Number int
	// Paths have the form [VOLUME[@SNAPSHOT]/]PATH, and are all of one volume and snapshot.
	Paths []string
	// Progress may be nil.
	Progress func(RestoredFiles)
}

// RestoreFiles writes files and folders from a backup under a folder that is empty or missing,
// at the paths that they have in their volume. It needs no store.
func RestoreFiles(ctx context.Context, folder, to string, o FilesOptions) (RestoredFiles, error) {
	from, err := backup.Open(folder, false)
	if err != nil {
		return RestoredFiles{}, err
	}
	defer func() { _ = from.Close() }() // nothing was written
	view, err := viewBackup(ctx, from, o.Number)
	if err != nil {
		return RestoredFiles{}, err
	}
	selection, err := view.Select(o.Paths, DefaultVolume)
	if err != nil {
		return RestoredFiles{}, err
	}
	counts := func(stats exporter.Stats) RestoredFiles {
		return RestoredFiles{*view.Backup, stats.Items, stats.Bytes, stats.Plain, []CheckFinding{}}
	}
	stats, err := selection.Export(ctx, to, func(stats exporter.Stats) {
		if o.Progress != nil {
			o.Progress(counts(stats))
		}
	})
	restored := counts(stats)
	for _, missing := range stats.Missing {
		restored.Lost = append(restored.Lost, CheckFinding{Path: missing.Path, Problem: missing.Reason})
	}
	return restored, err
}
