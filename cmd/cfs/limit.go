//go:build linux

package main

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

func limitCommand() *cobra.Command {
	var change api.LimitChange
	t := onMount(&cobra.Command{
		Use:   "limit [PATH] [--up RATE] [--down RATE]",
		Short: "Cap the traffic with the server, or show the caps",
		Long: `Cap the traffic with the server, or show the caps. The cache remembers them.

RATE is in bytes, as in 500kB/s or 2MB/s, or in bits, as in 4Mbit/s, 4Mb/s or 4Mbps.
"off" lifts a cap.`,
		Example: "  cfs limit --up 200kB/s --down 2MB/s\n  cfs limit --up off",
	})
	t.Flags().Var((*rateFlag)(&change.Up), "up", "send no faster than `RATE`")
	t.Flags().Var((*rateFlag)(&change.Down), "down", "receive no faster than `RATE`")
	return reports(t, func() (api.Limits, error) {
		change.SetUp, change.SetDown = t.Flags().Changed("up"), t.Flags().Changed("down")
		return control.Limit(t.ctx, t.mount, change)
	}, t.describeLimits)
}

func (t *mountTarget) describeLimits(l api.Limits) {
	t.printf("Limits: up %s, down %s\n", rateFlag(l.Up).String(), rateFlag(l.Down).String())
}

// A rateFlag is in bytes a second, and zero for no limit.
type rateFlag int64

func (r rateFlag) String() string {
	if r == 0 {
		return "off"
	}
	return size(int64(r)) + "/s"
}

func (r *rateFlag) Type() string { return "rate" }

func (r *rateFlag) Set(text string) error {
	if text == "off" || text == "0" {
		*r = 0
		return nil
	}
	amount, perByte := strings.TrimSuffix(strings.TrimSuffix(text, "/s"), "ps"), rateFlag(1)
	for _, bits := range []string{"bit", "b"} {
		if rest, ok := strings.CutSuffix(amount, bits); ok {
			amount, perByte = rest, 8
			break
		}
	}
	var n sizeFlag
	if n.Set(amount) != nil {
		return errors.New("give a rate such as 500kB/s or 4Mbit/s, or off")
	}
	// A tiny rate must not round down to no limit.
	*r = max(1, rateFlag(n)/perByte)
	return api.CheckLimit(int64(*r))
}
