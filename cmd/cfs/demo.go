//go:build linux

package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/feature/demo"
)

func demoCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{
		Use:   "demo [FOLDER]",
		Short: "See what a device saves on a slow link, all on this machine",
		Long: `See what a device saves on a slow link, all on this machine.

Serves a copy of FOLDER, mounts it over a simulated link, and reads it with no
device, a stale one and a current one, checking every byte. Of a large folder
it takes as much as fits in a minute. FOLDER itself is only read; the default
is part of Go's source, or else a system folder.

On a terminal the volume then stays mounted until Enter or Ctrl-C.`,
		Example: "  cfs demo ~/projects/thesis",
		Args:    cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			if len(args) == 0 {
				args = []string{demo.DefaultFolder(cmd.Context())}
			}
			d, err := demo.Start(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			defer func() { err = errors.Join(err, d.Close()) }()
			if asJSON {
				return reportDemo(cmd.OutOrStdout(), d)
			}
			if err := narrateDemo(cmd, d); err != nil {
				return err
			}
			if term.IsTerminal(int(os.Stdin.Fd())) && term.IsTerminal(int(os.Stdout.Fd())) {
				offerDemoMount(cmd.Context(), cmd.OutOrStdout(), d)
			}
			return nil
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "report as JSON, and do not stay mounted")
	return cmd
}

func reportDemo(out io.Writer, d *demo.Demo) error {
	report := struct {
		demo.Sample
		Link     string         `json:"link"`
		Readings []demo.Reading `json:"readings"`
	}{Sample: d.Sample, Link: demo.Shape.String()}
	for _, scene := range d.Scenes() {
		reading, err := scene.Play()
		if err != nil {
			return err
		}
		report.Readings = append(report.Readings, reading)
	}
	return json.NewEncoder(out).Encode(report)
}

func narrateDemo(cmd *cobra.Command, d *demo.Demo) error {
	say := func(format string, a ...any) { _, _ = fmt.Fprintf(cmd.OutOrStdout(), format, a...) }
	size := func(n int64) string { return humanize.Bytes(uint64(n)) }
	part := "a copy of"
	if d.Sample.Partial {
		part = "a copy of part of"
	}
	say("Serving %s %s: %s in %s file(s).\n", part, cli.Safe(d.Sample.Folder), size(d.Sample.Bytes), humanize.Comma(int64(d.Sample.Files)))
	say("The link is simulated: %s. On the stale device %d file(s) differ or are missing.\n\n", demo.Shape, d.Sample.Stale)
	const row = "%-24s %8s %14s %16s\n"
	say(row, "Reading every file", "time", "over the link", "from the device")
	progress := cli.NewProgress(cmd.ErrOrStderr())
	for _, scene := range d.Scenes() {
		progress.Update(scene.Name + "...")
		r, err := scene.Play()
		progress.Done()
		if err != nil {
			return err
		}
		say(row, r.Name, fmt.Sprintf("%.2f s", r.Seconds), size(r.LinkBytes), size(r.DeviceBytes))
	}
	say("\nEvery byte matched the original, each time.\n")
	return nil
}

func offerDemoMount(ctx context.Context, out io.Writer, d *demo.Demo) {
	_, _ = fmt.Fprintf(out, `
The copy is still mounted, and anything written there is thrown away at the end.
In another terminal, try:

  cd %s
  %[2]s status
  %[2]s lka --list

Press Enter to unmount and clean up.
`, cli.Safe(d.MountPoint()), cli.Safe(d.Program))
	ctx, entered := context.WithCancel(ctx)
	go func() {
		defer entered()
		_, _ = bufio.NewReader(os.Stdin).ReadString('\n')
	}()
	<-ctx.Done()
}
