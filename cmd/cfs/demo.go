//go:build linux

package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/feature/demo"
)

type demoReport struct {
	demo.Sample
	Link     string         `json:"link"`
	Readings []demo.Reading `json:"readings"`
}

func demoCommand() *cobra.Command {
	t := newTarget(&cobra.Command{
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
	})
	t.Flags().BoolVar(&t.asJSON, "json", false, "report as JSON, and do not stay mounted")
	report := reporter(t, func(demoReport) { t.printf("\nEvery byte matched the original, each time.\n") })
	return t.does(func() (err error) {
		if len(t.args) == 0 {
			t.args = []string{demo.DefaultFolder(t.ctx)}
		}
		d, err := demo.Start(t.ctx, t.args[0])
		if err != nil {
			return err
		}
		defer func() { err = errors.Join(err, d.Close()) }()
		err = report(t.playDemo(d))
		if err == nil && !t.asJSON && isTerminal(os.Stdin) && isTerminal(os.Stdout) {
			t.offerDemoMount(d)
		}
		return err
	})
}

// playDemo tells of each scene as soon as it ends.
func (t *target) playDemo(d *demo.Demo) (demoReport, error) {
	part := "a copy of"
	if d.Sample.Partial {
		part = "a copy of part of"
	}
	t.printf("Serving %s %s: %s in %s file(s).\n",
		part, d.Sample.Folder, size(d.Sample.Bytes), humanize.Comma(int64(d.Sample.Files)))
	t.printf("The link is simulated: %s. On the stale device %d file(s) differ or are missing.\n\n",
		demo.Shape, d.Sample.Stale)
	const line = "%-24s %8s %14s %16s\n"
	t.printf(line, "Reading every file", "time", "over the link", "from the device")
	all := demoReport{Sample: d.Sample, Link: demo.Shape.String()}
	for _, scene := range d.Scenes() {
		t.progress.Update(scene.Name + "...")
		r, err := scene.Play()
		if err != nil {
			return all, err
		}
		t.progress.Done()
		t.printf(line, r.Name, fmt.Sprintf("%.2f s", r.Seconds), size(r.LinkBytes), size(r.DeviceBytes))
		all.Readings = append(all.Readings, r)
	}
	return all, nil
}

func (t *target) offerDemoMount(d *demo.Demo) {
	t.printf(`
The copy is still mounted, and anything written there is thrown away at the end.
In another terminal, try:

  cd %s
  %[2]s status
  %[2]s lka --list

Press Enter to unmount and clean up.
`, d.MountPoint(), d.Program)
	ctx, entered := context.WithCancel(t.ctx)
	go func() {
		defer entered()
		_, _ = bufio.NewReader(os.Stdin).ReadString('\n')
	}()
	<-ctx.Done()
}
