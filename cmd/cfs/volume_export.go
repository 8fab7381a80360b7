//go:build linux

package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

func describeExport(stats exporter.Stats) string {
	return count(int(stats.Items), "item") + ", " + size(stats.Bytes)
}

func volumeExportCommand() *cobra.Command {
	var job exporter.Job
	cmd := aboutVolume(&cobra.Command{
		Use:     "export VOLUME[@SNAPSHOT] FOLDER",
		Short:   "Write a volume to a new folder, as plain files",
		Example: "  cfs volume export photos /media/disk/photos",
		Args:    cobra.ExactArgs(2),
		PreRunE: namedVolumeAndFolder,
	}, func(cmd *cobra.Command, t *target, client *remote.Client, args []string) error {
		progress := cli.NewProgress(cmd.ErrOrStderr())
		job.Progress = func(stats exporter.Stats) { progress.Update("Exporting: " + describeExport(stats)) }
		_, snapshot, _ := strings.Cut(args[0], "@")
		// An export works with no home folder, and then says that it has kept no notes.
		job.NotesDir, _ = importNotesDir()
		stats, err := job.FromServer(cmd.Context(), client, snapshot, args[1])
		progress.Done()
		if err != nil {
			return fmt.Errorf("exporting: %w", err)
		}
		err = report(t, stats, func() {
			t.printf("Exported %s to %s: %s\n", cli.Safe(args[0]), cli.Safe(args[1]), describeExport(stats))
			if stats.Plain > 0 {
				t.printf("Left out the device nodes, set-id bits or extended attributes of %s. They need root, --privileged and a disk that has them.\n", count(int(stats.Plain), "item"))
			}
			if stats.NoNotes != "" {
				t.printf("Kept no notes, so importing this folder would make conflicts: %s\n", cli.Safe(stats.NoNotes))
			}
			for _, failure := range stats.Missing {
				t.printf("MISSING %s: %s\n", cli.Safe(failure.Path), cli.Safe(failure.Reason))
			}
		})
		if err == nil && len(stats.Missing) > 0 {
			return fmt.Errorf("%s lacks %s of the volume", args[1], count(len(stats.Missing), "item"))
		}
		return err
	})
	cmd.Flags().BoolVar(&job.Privileged, "privileged", false, "keep set-id bits, device nodes and all extended attributes")
	return cmd
}
