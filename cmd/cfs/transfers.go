//go:build linux

package main

import (
	"fmt"
	"math"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

func transfersCommand() *cobra.Command {
	var watch bool
	t := inMount(&cobra.Command{
		Use:     "transfers [--watch]",
		Short:   "List uploads and downloads, with their progress",
		Example: "  cfs transfers --watch\n  cfs transfers first report.pdf",
		Args:    cobra.NoArgs,
	})
	t.Flags().BoolVar(&watch, "watch", false, "list them again every second, until interrupted")
	t.AddCommand(transferFirstCommand(),
		pauseCommand("pause", "Stop uploads, and downloads that no program waits for", true),
		pauseCommand("resume", "Let paused transfers go on", false))
	report := reporter(t, func(all api.Transfers) {
		if watch && isTerminal(os.Stdout) {
			const clearScreen = "\x1b[H\x1b[2J"
			t.printf(clearScreen)
		} else if watch {
			t.printf("\n")
		}
		t.describeTransfers(all)
	})
	return t.does(func() error {
		for {
			all, err := control.Transfers(t.ctx, t.mount)
			if watch && t.ctx.Err() != nil {
				return nil
			}
			err = report(all, err)
			if err != nil || !watch || !wake.Sleep(t.ctx, time.Second) {
				return err
			}
		}
	})
}

func pauseCommand(name, short string, paused bool) *cobra.Command {
	t := onMount(&cobra.Command{Use: name + " [PATH]", Short: short, Example: "  cfs transfers " + name})
	return t.does(func() error { return control.PauseTransfers(t.ctx, t.mount, paused) })
}

func transferFirstCommand() *cobra.Command {
	t := aboutMount(&cobra.Command{
		Use:     "first PATH...",
		Short:   "Put a file or a folder at the front of the queue",
		Example: "  cfs transfers first report.pdf",
		Args:    cobra.MinimumNArgs(1),
	})
	return t.does(func() error {
		return t.eachPath(func(typed, within string) error {
			return about(typed, control.TransferFirst(t.ctx, t.mount, within))
		})
	})
}

func (t *mountTarget) describeTransfers(all api.Transfers) {
	t.describeQueue("Uploads", all.Up, all.Uploads)
	if all.Golden.Files > 0 {
		t.printf("The content of %s (%s) is yet to follow the names.\n",
			count(all.Golden.Files, "file"), size(all.Golden.Bytes))
	}
	t.describeQueue("Downloads", all.Down, all.Downloads)
	if all.Limits != (api.Limits{}) {
		t.describeLimits(all.Limits)
	}
	if all.Paused {
		t.printf("Paused; cfs transfers resume goes on.\n")
	}
}

func (t *mountTarget) describeQueue(title string, flow api.Flow, list []api.Transfer) {
	if flow.Count == 0 {
		t.printf("%s: none\n", title)
		return
	}
	t.printf("%s: %d, %s\n", title, flow.Count, describeFlow(flow))
	shown := firstFew(list)
	t.table("  PATH\tDONE\tSIZE\tLEFT\tWAITING", each(shown, func(one api.Transfer) row {
		return row{"  " + one.Path, percent(one.SentBytes, one.Bytes), size(one.Bytes), timeLeft(one.SecondsLeft), one.Waiting}
	}))
	if more := flow.Count - len(shown); more > 0 {
		t.printf("  and %d more\n", more)
	}
}

func describeFlow(flow api.Flow) string {
	text := size(flow.BytesLeft) + " to go"
	if flow.SecondsLeft > 0 {
		text += fmt.Sprintf(" at %s/s, about %s", size(flow.Rate), timeLeft(flow.SecondsLeft))
	}
	return text
}

func percent(part, whole int64) string {
	if whole == 0 {
		return "-"
	}
	return fmt.Sprintf("%d%%", int(100*float64(part)/float64(whole)))
}

// timeLeft is no more exact than an estimate deserves. Zero stands for an unknown time.
func timeLeft(seconds float64) string {
	const hour, day = 3600, 24 * 3600
	switch {
	case seconds <= 0:
		return "-"
	case seconds > 2*day:
		return count(int(math.Round(seconds/day)), "day")
	case seconds >= hour:
		return strings.TrimSuffix((time.Duration(seconds) * time.Second).Round(time.Minute).String(), "0s")
	}
	return (time.Duration(math.Ceil(seconds)) * time.Second).String()
}
