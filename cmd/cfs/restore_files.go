//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/server"
)

type restoredFiles struct {
	// Backup is the one that the files are from.
	Backup backup.Backup `json:"backup"`
	Items  int64         `json:"items"`
	Bytes  int64         `json:"bytes"`
	// Plain counts the items that lack a device node, a set-id bit or an extended attribute.
	Plain int64 `json:"plain"`
	// Lost names what could not be written. None of it is left in part.
	Lost []check.Finding `json:"lost"`
}

func (f *restoreFlags) restoreFiles(cmd *cobra.Command, folder string) error {
	from, err := backup.Open(folder, false)
	if err != nil {
		return err
	}
	defer func() { _ = from.Close() }() // nothing was written
	selection, err := server.SelectFromBackup(cmd.Context(), from, int(f.number), f.files)
	if err != nil {
		return err
	}
	progress := cli.NewProgress(cmd.ErrOrStderr())
	job := exporter.Job{Progress: func(stats exporter.Stats) { progress.Update("Restoring: " + describeExport(stats)) }}
	stats, err := job.FromBackup(cmd.Context(), selection, selection.Top(), f.to)
	progress.Done()
	if err != nil {
		return err
	}
	r := restoredFiles{*selection.Backup, stats.Items, stats.Bytes, stats.Plain, []check.Finding{}}
	for _, missing := range stats.Missing {
		r.Lost = append(r.Lost, check.Finding{Path: missing.Path, Problem: missing.Reason})
	}
	err = report(&f.target, r, func() {
		for _, lost := range r.Lost {
			f.printf("MISSING %s\n", cli.Safe(describeFinding(lost)))
		}
		f.printf("Wrote %s to %s from backup %d, taken %s.\n",
			describeExport(stats), cli.Safe(f.to), r.Backup.Number, localTime(r.Backup.Time))
		if r.Plain > 0 {
			f.printf("Left out the device nodes, set-id bits or extended attributes of %s.\n",
				count(int(r.Plain), "item"))
		}
	})
	if err == nil && len(r.Lost) > 0 {
		return fmt.Errorf("%s lacks %s, such as %s; try an earlier backup with --number",
			f.to, count(len(r.Lost), "item"), r.Lost[0].Path)
	}
	return err
}
