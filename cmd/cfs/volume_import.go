package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/importer"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func describeImport(stats importer.Stats) string {
	return fmt.Sprintf("%s, %s read, %s", count(int(stats.Seen), "item"), size(stats.Bytes), count(int(stats.Changes), "change"))
}

// runImport shows an import's progress, and what it has skipped.
func runImport(messages io.Writer, run func(progress func(importer.Stats)) (importer.Stats, error)) (importer.Stats, error) {
	progress := cli.NewProgress(messages)
	stats, err := run(func(stats importer.Stats) { progress.Update("Importing: " + describeImport(stats)) })
	if progress.Done(); err != nil {
		return stats, fmt.Errorf("importing: %w", err)
	} else if stats.Skipped > 0 {
		_, _ = fmt.Fprintf(messages, "Skipped %s, such as: %s\n", count(int(stats.Skipped), "unreadable item"), cli.Safe(stats.FirstSkipped.Error()))
	}
	return stats, nil
}

func importNotesDir() (string, error) {
	state := os.Getenv("XDG_STATE_HOME")
	if !filepath.IsAbs(state) {
		home, err := os.UserHomeDir()
		if err != nil {
			return "", err
		}
		state = filepath.Join(home, ".local", "state")
	}
	return filepath.Join(state, "caravanfs", "imports"), nil
}

func volumeImportCommand() *cobra.Command {
	type imported struct {
		Items   int64 `json:"items"`
		Bytes   int64 `json:"bytes"`
		Changes int64 `json:"changes"`
		Skipped int64 `json:"skipped"`
	}
	return aboutServer(&cobra.Command{
		Use:   "import VOLUME FOLDER",
		Short: "Copy a folder of this machine into a volume",
		Long: `Copy a folder of this machine into a volume.

Importing the same folder again applies only what has changed in it, deletions
too, and never undoes work done through a mount. That also completes an import
that was cut off.`,
		Example: "  cfs volume create photos\n  cfs volume import photos ~/Pictures",
		Args:    cobra.ExactArgs(2),
		PreRunE: namedVolumeAndFolder,
	}, func(cmd *cobra.Command, t *serverTarget, args []string) error {
		notes, err := importNotesDir()
		if err != nil {
			return err
		}
		stats, err := runImport(cmd.ErrOrStderr(), func(progress func(importer.Stats)) (importer.Stats, error) {
			return importer.Client{Server: pb.NewVolumesClient(t.conn), Volume: args[0], NotesDir: notes, Progress: progress}.Run(cmd.Context(), args[1])
		})
		if err != nil {
			return err
		}
		return report(t.target, imported{stats.Seen, stats.Bytes, stats.Changes, stats.Skipped}, func() {
			t.printf("Imported %s: %s\n", cli.Safe(args[1]), describeImport(stats))
		})
	})
}
