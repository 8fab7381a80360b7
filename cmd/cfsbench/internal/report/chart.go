package report

import (
	"slices"

	"github.com/go-analyze/charts"
)

const (
	chartWidth  = 820
	chartMargin = 90
	barHeight   = 34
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
	option := charts.NewBarChartOptionWithData([][]float64{values})
	option.Horizontal = true
	option.Title.Text, option.Title.Subtext = j.Title, "median "+c.title+"; less is better"
	option.Title.Offset = charts.OffsetCenter
	option.CategoryAxis.Labels, option.CategoryAxis.LabelCount = names, len(names)
	// A viewer that lacks the chart's font draws wider letters, by about a pixel each.
	slack := len(slices.MaxFunc(names, func(a, b string) int { return len(a) - len(b) }))
	option.CategoryAxis.LabelOffset.Left = -slack
	option.Padding.Left += slack
	// The bars carry their figures, and the longest needs room for its own.
	option.ValueAxis = []charts.ValueAxisOption{{Show: new(false), Min: new(0.0), Max: new(1.15 * slices.Max(values))}}
	option.SeriesList[0].Label = charts.SeriesLabel{Show: new(true), ValueFormatter: c.format}
	painter := charts.NewPainter(charts.PainterOptions{
		OutputFormat: charts.ChartOutputSVG, Width: chartWidth, Height: chartMargin + barHeight*len(names),
	})
	if err := painter.BarChart(option); err != nil {
		return nil, err
	}
	return painter.Bytes()
}
