//go:build linux

package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/lookaside"
)

func lookasideCommand() *cobra.Command {
	var request lookasideRequest
	t := aboutMount(&cobra.Command{
		Use:     "lka [+SOURCE | -SOURCE | --clear | --auto on|off | --list]...",
		Aliases: []string{"lookaside"},
		Short:   "Choose the devices and folders to take files from",
		Long: `Choose the devices and folders to take files from.

A SOURCE is a folder, with or without an index; an index from mkindex or from Coda's
mklka; a checksum list such as SHA1SUMS; the http:// or https:// URL of an indexed
folder, an index or a list; or peer://HOST:PORT, a mount that shares its cache.
Sources are remembered, and searched in the order included, with peers last. A stale
or wrong one costs a little time, never a wrong byte.`,
		Example: "  cfs lka +/media/ana/KEY +~/old-checkout --list",
		// -SOURCE would be taken for flags.
		DisableFlagParsing: true,
	})
	t.Flags().Bool("clear", false, "exclude all sources")
	t.Flags().Bool("list", false, "show the sources and what they have saved")
	t.Flags().String("auto", "", "include any medium with an index when it is plugged in: `on|off`")
	report := reporter(t, func(sources control.Sources) {
		if request.list || len(request.changes) == 0 {
			t.describeSources(sources)
		}
	})
	return t.does(func() (err error) {
		request, err = parseLookaside(t, t.args)
		if err != nil {
			return err
		} else if request.help {
			return t.Help()
		} else if err := t.find(); err != nil {
			return err
		}
		return report(control.ChangeSources(t.ctx, t.mount, request.changes))
	})
}

type lookasideRequest struct {
	changes    []control.SourceChange
	list, help bool
}

func parseLookaside(t *mountTarget, args []string) (r lookasideRequest, err error) {
	for i := 0; i < len(args); i++ {
		name, value, hasValue := strings.Cut(args[i], "=")
		if (name == "--mount" || name == "--auto") && !hasValue && i+1 < len(args) {
			i++
			value = args[i]
		}
		switch arg := args[i]; {
		case name == "--mount" && value != "":
			t.mountPoint = value
		case name == "--auto" && value == "on":
			r.changes = append(r.changes, control.SourceChange{Action: control.AutoOn})
		case name == "--auto" && value == "off":
			r.changes = append(r.changes, control.SourceChange{Action: control.AutoOff})
		case name == "--mount" || name == "--auto":
			return r, cli.Usagef("write --mount MOUNTPOINT, --auto on or --auto off")
		case arg == "--clear":
			r.changes = append(r.changes, control.SourceChange{Action: control.ExcludeAll})
		case arg == "--list":
			r.list = true
		case arg == "--json":
			t.asJSON = true
		case arg == "--help" || arg == "-h":
			r.help = true
		case strings.HasPrefix(arg, "--"):
			return r, cli.Usagef("unknown flag %s", arg)
		case len(arg) < 2 || arg[0] != '+' && arg[0] != '-':
			return r, cli.Usagef("write +SOURCE to include %q, or -SOURCE to exclude it", arg)
		default:
			change := control.SourceChange{Action: control.Include}
			if arg[0] == '-' {
				change.Action = control.Exclude
			}
			if change.Source, err = absoluteSource(arg[1:]); err != nil {
				return r, err
			}
			r.changes = append(r.changes, change)
		}
	}
	return r, nil
}

func (t *target) describeSources(sources control.Sources) {
	const headings = "SOURCE\tKIND\tSTATE\tENTRIES\tATTEMPTS\tHITS\tSTALE\tSAVED"
	const none = "No sources; include one with cfs lka +SOURCE."
	t.tableOr(none, headings, each(sources.Sources, func(s lookaside.Stats) row {
		return row{s.Source, s.Kind, s.State, s.Entries, s.Attempts, s.Hits, s.StaleHits, size(s.BytesSaved)}
	}))
	for _, s := range sources.Sources {
		if s.Problem != "" {
			t.printf("%s: %s\n", s.Source, s.Problem)
		}
	}
	if sources.Auto {
		t.printf("Media with an index are included when they are plugged in.\n")
	}
}
