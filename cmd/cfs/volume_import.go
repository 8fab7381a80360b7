package main

import (
	"fmt"
	"io"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/homedir"
)

func describeImport(stats importer.Stats) string {
	text := fmt.Sprintf("%s, %s read, %s",
		count(int(stats.Seen), "item"), size(stats.Bytes), count(int(stats.Changes), "change"))
	if stats.Deleted > 0 {
		text += ", " + count(int(stats.Deleted), "deletion")
	}
	return text
}

func printImport(out io.Writer, folder string, result importer.Result) {
	_, _ = fmt.Fprintf(out, "Imported %s: %s\n", cli.Safe(folder), describeImport(result.Stats))
	if result.Stranger {
		_, _ = fmt.Fprintln(out, "Another folder had this path at the last import. Its files stay in the volume, "+
			"unless you run cfs volume import with --replaces.")
	}
	printDeletions(out, result)
	printSome(out, "SKIPPED", skipReasons(result), result.Skipped)
}

func printDeletions(out io.Writer, result importer.Result) {
	printSome(out, "Deleted", result.DeletedPaths, result.Deleted)
}

// printSome gives a line to each of the first items of a list, and counts the rest.
func printSome(out io.Writer, verb string, first []string, all int64) {
	for _, item := range first {
		_, _ = fmt.Fprintln(out, verb, cli.Safe(item))
	}
	if rest := int(all) - len(first); rest > 0 {
		_, _ = fmt.Fprintln(out, verb, count(rest, "more item"))
	}
}

func skipReasons(result importer.Result) []string {
	reasons := []string{}
	for _, why := range result.Skips {
		reasons = append(reasons, why.Error())
	}
	return reasons
}

func importNotesDir() (string, error) { return homedir.State("imports") }

type imported struct {
	Items   int64 `json:"items"`
	Bytes   int64 `json:"bytes"`
	Changes int64 `json:"changes"`
	Deleted int64 `json:"deleted"`
	Skipped int64 `json:"skipped"`
	// The lists name only the first hundred.
	DeletedPaths   []string `json:"deleted_paths"`
	SkippedReasons []string `json:"skipped_reasons"`
	OtherFolder    bool     `json:"other_folder"`
}

func reportImport(t *target, folder string, r importer.Result) error {
	value := imported{
		Items: r.Seen, Bytes: r.Bytes, Changes: r.Changes, Deleted: r.Deleted, Skipped: r.Skipped,
		DeletedPaths: append([]string{}, r.DeletedPaths...), SkippedReasons: skipReasons(r), OtherFolder: r.Stranger,
	}
	err := report(t, value, func() { printImport(t.out, folder, r) })
	if err == nil && r.Skipped > 0 {
		return fmt.Errorf("the import skipped %s, such as: %w", count(int(r.Skipped), "item"), r.Skips[0])
	}
	return err
}

func volumeImportCommand() *cobra.Command {
	var options importer.Options
	cmd := aboutVolume(&cobra.Command{
		Use:   "import VOLUME[/PATH] FOLDER",
		Short: "Copy a folder of this machine into a volume",
		Long: `Copy a folder of this machine into a volume, or into a folder of the volume.

Importing the same folder again applies only what has changed in it, deletions
too, and never undoes work done through a mount. That also completes an import
that was cut off, and brings back the changes made to an export. Another folder
is added, and deletes nothing.

It exits 1 if it had to skip something: what it cannot read, or a folder whose
disk seems not to be mounted.`,
		Example: "  cfs volume create photos\n  cfs volume import photos ~/Pictures\n" +
			"  cfs volume import photos/2020 /media/old",
		Args: cobra.ExactArgs(2),
		PreRunE: func(cmd *cobra.Command, args []string) error {
			name, path, _ := strings.Cut(strings.TrimRight(args[0], "/"), "/")
			options.Destination = path
			if err := importer.CheckDestination(path); err != nil {
				return cli.Usagef("%w", err)
			}
			return namedVolumeAndFolder(cmd, []string{name, args[1]})
		},
	}, func(cmd *cobra.Command, t *target, client *remote.Client, args []string) (err error) {
		options.NotesDir, err = importNotesDir()
		if err != nil {
			return err
		}
		progress := cli.NewProgress(cmd.ErrOrStderr())
		options.Progress = func(stats importer.Stats) { progress.Update("Importing: " + describeImport(stats)) }
		result, err := importer.Remote(cmd.Context(), client, args[1], options)
		progress.Done()
		if err != nil {
			// The next import will not know of these.
			printDeletions(cmd.ErrOrStderr(), result)
			return fmt.Errorf("importing: %w", err)
		}
		return reportImport(t, args[1], result)
	})
	cmd.Flags().StringVar(&options.Replaces, "replaces", "",
		"take FOLDER for the next version of the one imported from `PATH`, and delete what it lacks")
	cmd.Flags().BoolVar(&options.Force, "force", false,
		"also delete what was in folders that have become empty or lost their disk")
	return cmd
}
