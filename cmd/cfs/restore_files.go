//go:build linux

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/server"
)

func (f *restoreFlags) restoreFiles(cmd *cobra.Command, folder string) error {
	describe := func(r server.RestoredFiles) string { return count(int(r.Items), "item") + ", " + size(r.Bytes) }
	progress := cli.NewProgress(cmd.ErrOrStderr())
	r, err := server.RestoreFiles(cmd.Context(), folder, f.to, server.FilesOptions{
		Number:   int(f.number),
		Paths:    f.files,
		Progress: func(r server.RestoredFiles) { progress.Update("Restoring: " + describe(r)) },
	})
	progress.Done()
	if err != nil {
		return err
	}
	err = report(&f.target, r, func() {
		for _, lost := range r.Lost {
			f.printf("MISSING %s\n", cli.Safe(describeFinding(lost)))
		}
		f.printf("Wrote %s to %s from backup %d, taken %s.\n",
			describe(r), cli.Safe(f.to), r.Backup.Number, localTime(r.Backup.Time))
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
