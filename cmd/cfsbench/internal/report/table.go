package report

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/caravanfs/caravanfs/internal/cli"
)

// WriteTable shows the job's medians and verdicts.
func (j *Job) WriteTable(w io.Writer) error {
	shown := slices.DeleteFunc(slices.Clone(columns), func(c column) bool {
		return !slices.ContainsFunc(j.Arms, func(a Arm) bool { return a.Median[c.metric] > 0 })
	})
	var text strings.Builder
	table := tabwriter.NewWriter(&text, 0, 0, 2, ' ', 0)
	row := func(cells ...string) {
		for i := range cells {
			cells[i] = cli.Safe(cells[i])
		}
		_, _ = fmt.Fprintln(table, strings.Join(cells, "\t"))
	}
	row(j.Name + ": " + j.Title)
	header := []string{"", ""}
	for _, c := range shown {
		header = append(header, c.title)
	}
	row(append(header, "runs")...)
	for _, arm := range j.Arms {
		if arm.Error == "" {
			row(arm.cells(shown)...)
		}
	}
	for _, arm := range j.Arms {
		if arm.Error != "" {
			row("  " + arm.Name + " FAILED: " + arm.Error)
		}
	}
	_ = table.Flush()
	for _, v := range j.Verdicts {
		target, measured, verdict := v.words()
		row("", verdict, measured, target)
	}
	row()
	_ = table.Flush()
	_, err := io.WriteString(w, text.String())
	return err
}

func (a *Arm) cells(shown []column) []string {
	cells := []string{"", a.Name}
	for _, c := range shown {
		cell := "-"
		if value, ok := a.Median[c.metric]; ok {
			cell = c.format(value)
		}
		cells = append(cells, cell)
	}
	runs := fmt.Sprint(len(a.Runs))
	if times := a.values(Time); len(times) > 1 {
		runs += fmt.Sprintf(" (%s to %s)", formatSeconds(slices.Min(times)), formatSeconds(slices.Max(times)))
	}
	return append(cells, runs)
}
