//go:build linux

package main

import (
	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/server"
)

func (t *restorer) restoreFiles(folder string) (r restoredFiles, _ error) {
	from, err := backup.Open(folder, false)
	if err != nil {
		return r, err
	}
	defer func() { _ = from.Close() }() // nothing was written
	selection, err := server.SelectFromBackup(t.ctx, from, int(t.number), t.files)
	if err != nil {
		return r, err
	}
	job := exporter.Job{Progress: func(s exporter.Stats) { t.progress.Update("Restoring: " + describeExport(s)) }}
	stats, err := job.FromBackup(t.ctx, selection, selection.Top(), t.to)
	r = restoredFiles{*selection.Backup, stats.Items, stats.Bytes, stats.Plain, []check.Finding{}}
	for _, missing := range stats.Missing {
		r.Lost = append(r.Lost, check.Finding{Path: missing.Path, Problem: missing.Reason})
	}
	if err == nil && len(r.Lost) > 0 {
		err = shortfallf("%s lacks %s, such as %s; try an earlier backup with --number",
			t.to, count(len(r.Lost), "item"), r.Lost[0].Path)
	}
	return r, err
}
