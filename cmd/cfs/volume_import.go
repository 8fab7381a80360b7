package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/sys/homedir"
)

func describeImport(stats importer.Stats) string {
	text := fmt.Sprintf("%s, %s read, %s",
		count(stats.Seen, "item"), size(stats.Bytes), count(stats.Changes, "change"))
	if stats.Deleted > 0 {
		text += ", " + count(stats.Deleted, "deletion")
	}
	return text
}

func (t *target) showImporting(stats importer.Stats) {
	t.progress.Update("Importing: " + describeImport(stats))
}

func (t *target) describeImported(folder string, r imported) {
	stats := importer.Stats{Seen: r.Items, Bytes: r.Bytes, Changes: r.Changes, Deleted: r.Deleted}
	t.printf("Imported %s: %s\n", folder, describeImport(stats))
	if r.OtherFolder {
		t.printf("Another folder had this path at the last import. Its files stay in the volume, " +
			"unless you run cfs volume import with --replaces.\n")
	}
	printSome(t.printf, "Deleted", r.DeletedPaths, r.Deleted)
	printSome(t.printf, "SKIPPED", r.SkippedReasons, r.Skipped)
}

// printSome gives a line to each of the first items of a list, and counts the rest.
func printSome(printf func(string, ...any), verb string, first []string, all int64) {
	for _, item := range first {
		printf("%s %s\n", verb, item)
	}
	if rest := int(all) - len(first); rest > 0 {
		printf("%s %s\n", verb, count(rest, "more item"))
	}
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

func importedOf(r importer.Result) imported {
	return imported{
		Items: r.Seen, Bytes: r.Bytes, Changes: r.Changes, Deleted: r.Deleted, Skipped: r.Skipped,
		OtherFolder:  r.Stranger,
		DeletedPaths: append([]string{}, r.DeletedPaths...), SkippedReasons: each(r.Skips, error.Error),
	}
}

func volumeImportCommand() *cobra.Command {
	var options importer.Options
	t := aboutVolume(&cobra.Command{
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
				return cli.Usage(err)
			}
			return namedVolumeAndFolder(cmd, []string{name, args[1]})
		},
	})
	t.Flags().StringVar(&options.Replaces, "replaces", "",
		"take FOLDER for the next version of the one imported from `PATH`, and delete what it lacks")
	t.Flags().BoolVar(&options.Force, "force", false,
		"also delete what was in folders that have become empty or lost their disk")
	options.Progress = t.showImporting
	return reports(t, func() (_ imported, err error) {
		if options.NotesDir, err = importNotesDir(); err != nil {
			return imported{}, err
		}
		r, err := importer.Remote(t.ctx, t.volume, t.args[1], options)
		if err != nil {
			// The next import will not know of these.
			printSome(t.warnf, "Deleted", r.DeletedPaths, r.Deleted)
			return imported{}, about("importing", err)
		} else if r.Skipped > 0 {
			err = shortfallf("the import skipped %s, such as: %w", count(r.Skipped, "item"), r.Skips[0])
		}
		return importedOf(r), err
	}, func(r imported) { t.describeImported(t.args[1], r) })
}
