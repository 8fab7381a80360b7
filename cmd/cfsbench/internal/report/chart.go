package report

import (
	"slices"

	"github.com/caravanfs/caravanfs/internal/cli/barchart"
)

// charted returns the metrics that have a target, or are the time, and that
// more than one arm has.
func (j *Job) charted() []Metric {
	metrics := []Metric{Time}
	for _, v := range j.Verdicts {
		if !slices.Contains(metrics, v.Metric) {
			metrics = append(metrics, v.Metric)
		}
	}
	return slices.DeleteFunc(metrics, func(m Metric) bool {
		names, values := j.bars(m)
		return len(names) < 2 || slices.Max(values) == 0
	})
}

// bars lists the arms from the bottom of a chart to its top.
func (j *Job) bars(metric Metric) (names []string, values []float64) {
	for _, arm := range slices.Backward(j.Arms) {
		if value, ok := arm.Median[metric]; ok {
			names, values = append(names, arm.Name), append(values, value)
		}
	}
	return names, values
}

// chart draws the arms' medians as SVG.
func (j *Job) chart(metric Metric) ([]byte, error) {
	names, values := j.bars(metric)
	c := metric.column()
	return barchart.SVG(barchart.Panel{Title: j.Title, Subtitle: "median " + c.title + "; less is better", Names: names, Values: values, Format: c.format})
}
