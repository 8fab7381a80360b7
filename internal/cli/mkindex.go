package cli

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/dustin/go-humanize/english"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/index"
)

var indexFormats = map[string]index.Format{"caravanfs": index.Native, "coda": index.Coda}

// Mkindex returns the command that indexes a folder.
func Mkindex() *cobra.Command {
	var (
		options index.Options
		format  string
		asJSON  bool
	)
	cmd := &cobra.Command{
		Use:   "mkindex FOLDER",
		Short: "Index a folder or device, so that mounts can take files from it",
		Long: `Index a folder or device, so that mounts can take files from it.

The index is FOLDER/` + index.DefaultName + `; nothing else in the folder is touched.
Running it again reads only the files that changed.`,
		Example: `  mkindex /media/ana/KEY && cfs lka +/media/ana/KEY
  mkindex /media/cdrom -o dvd.index && cfs lka +dvd.index`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 || args[0] == "" {
				return Usagef("name one folder to index")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			var known bool
			if options.Format, known = indexFormats[strings.ToLower(format)]; !known {
				return Usagef("unknown format %q: use caravanfs or coda", format)
			}
			progress := NewProgress(cmd.ErrOrStderr())
			options.Progress = func(p index.Progress) {
				progress.updateWith(func() string { return describeProgress(p) })
			}
			report, err := index.Build(cmd.Context(), args[0], options)
			progress.Done()
			switch {
			case errors.Is(err, index.ErrUnwritable):
				return fmt.Errorf("%w; put it elsewhere with -o FILE", err)
			case err != nil:
				return err
			case asJSON:
				return json.NewEncoder(cmd.OutOrStdout()).Encode(report)
			}
			return printReport(cmd.OutOrStdout(), report)
		},
	}
	flags := cmd.Flags()
	flags.StringVarP(&options.Output, "output", "o", "", "write the index to `FILE`, as for read-only media")
	flags.StringVar(&format, "format", "caravanfs", "`FORMAT` of the index: caravanfs, or coda for FOLDER/index.lka")
	flags.BoolVar(&options.Rehash, "rehash", false, "read every file, also those whose size and time are unchanged")
	flags.BoolVar(&asJSON, "json", false, "report as JSON")
	return cmd
}

func describeProgress(p index.Progress) string {
	if p.ToHash == 0 {
		return "Listing: " + count(p.Found, "file")
	}
	return fmt.Sprintf("Hashing: %s of %s, %s of %s", humanize.Comma(int64(p.Hashed)), count(p.ToHash, "file"),
		humanize.Bytes(uint64(p.HashedBytes)), humanize.Bytes(uint64(p.ToHashBytes)))
}

func printReport(w io.Writer, r index.Report) error {
	work := "up to date"
	if r.Written {
		work = fmt.Sprintf("hashed %s (%s)", humanize.Comma(int64(r.Hashed)), humanize.Bytes(uint64(r.HashedBytes)))
	}
	text := fmt.Sprintf("%s: %s (%s), %s\n", Safe(r.Index), count(r.Files, "file"), humanize.Bytes(uint64(r.Bytes)), work)
	var skipped []string
	note := func(n int, noun string) {
		if n > 0 {
			skipped = append(skipped, count(n, noun))
		}
	}
	note(r.Skipped.System, "system folder")
	note(r.Skipped.Unreadable, "unreadable item")
	note(r.Skipped.Links, "symbolic link")
	note(r.Skipped.Special, "special file")
	if len(skipped) > 0 {
		text += "Skipped " + english.WordSeries(skipped, "and") + "\n"
	}
	_, err := io.WriteString(w, text)
	return err
}

func count(n int, noun string) string { return english.Plural(n, noun, "") }
