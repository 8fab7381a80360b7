//go:build linux

package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
)

func describeExport(stats exporter.Stats) string {
	return count(stats.Items, "item") + ", " + size(stats.Bytes)
}

func volumeExportCommand() *cobra.Command {
	var job exporter.Job
	t := aboutVolume(&cobra.Command{
		Use:     "export VOLUME[@SNAPSHOT] FOLDER",
		Short:   "Write a volume to a new folder, as plain files",
		Example: "  cfs volume export photos /media/disk/photos",
		Args:    cobra.ExactArgs(2),
		PreRunE: namedVolumeAndFolder,
	})
	t.Flags().BoolVar(&job.Privileged, "privileged", false,
		"keep set-id bits, device nodes and all extended attributes")
	job.Progress = func(stats exporter.Stats) { t.progress.Update("Exporting: " + describeExport(stats)) }
	return reports(t, func() (exporter.Stats, error) {
		_, snapshot, _ := strings.Cut(t.args[0], "@")
		// An export works with no home folder, and then says that it has kept no notes.
		job.NotesDir, _ = importNotesDir()
		stats, err := job.FromServer(t.ctx, t.volume, snapshot, t.args[1])
		if err == nil && len(stats.Missing) > 0 {
			return stats, shortfallf("%s lacks %s of the volume", t.args[1], count(len(stats.Missing), "item"))
		}
		return stats, about("exporting", err)
	}, func(stats exporter.Stats) {
		t.printf("Exported %s to %s: %s\n", t.args[0], t.args[1], describeExport(stats))
		t.mention("Left out the device nodes, set-id bits or extended attributes of %s. "+
			"They need root, --privileged and a disk that has them.", int(stats.Plain), "item")
		if stats.NoNotes != "" {
			t.printf("Kept no notes, so importing this folder would make conflicts: %s\n", stats.NoNotes)
		}
		for _, failure := range stats.Missing {
			t.printf("MISSING %s: %s\n", failure.Path, failure.Reason)
		}
	})
}
