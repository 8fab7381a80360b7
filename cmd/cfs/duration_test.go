package main

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

func TestDurationsAreTypedAsPeopleDo(t *testing.T) {
	const refused = -1
	for text, want := range map[string]time.Duration{
		"0": 0, "90s": 90 * time.Second, "1h30m": 90 * time.Minute, " 30 days ": 30 * day, "1.5D": 36 * time.Hour, "2w": 14 * day, "1d12h": 36 * time.Hour,
		"": refused, "30": refused, "-1h": refused, "1d-1h": refused, "1,5d": refused, "99999w": refused, "d": refused,
	} {
		got := durationFlag(refused)
		if err := got.Set(text); time.Duration(got) != want || (err != nil) != (want == refused) {
			t.Errorf("%q gives %v, %v", text, &got, err)
		}
	}
}

func TestEveryDurationFlagTakesDays(t *testing.T) {
	var visit func(*cobra.Command)
	visit = func(cmd *cobra.Command) {
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			if strings.Contains(f.Usage, "`DURATION`") && (f.Value.Set("2 days") != nil || f.Value.Set("-1s") == nil) {
				t.Errorf("%s --%s has a syntax of its own", cmd.CommandPath(), f.Name)
			}
		})
		for _, sub := range cmd.Commands() {
			visit(sub)
		}
	}
	visit(rootCommand())
}

func FuzzDuration(f *testing.F) {
	f.Add("1.5d12h")
	f.Fuzz(func(t *testing.T, text string) {
		var first, again durationFlag
		if first.Set(text) == nil && (first < 0 || again.Set(first.String()) != nil || again != first) {
			t.Errorf("%q gives %v, and that %v", text, &first, &again)
		}
	})
}
