// Package barchart draws labelled horizontal bars as SVG.
package barchart

import (
	"slices"

	"github.com/go-analyze/charts"
)

const (
	width     = 820
	margin    = 90
	barHeight = 34
)

// A Panel is one set of bars. It needs a value above zero.
type Panel struct {
	Title, Subtitle string
	// Names and Values go from the bottom to the top.
	Names  []string
	Values []float64
	Format func(float64) string
}

func (p Panel) height() int { return margin + barHeight*len(p.Names) }

// SVG draws the panels one below the other.
func SVG(panels ...Panel) ([]byte, error) {
	height := 0
	for _, panel := range panels {
		height += panel.height()
	}
	painter := charts.NewPainter(charts.PainterOptions{OutputFormat: charts.ChartOutputSVG, Width: width, Height: height})
	top := 0
	for _, panel := range panels {
		box := charts.NewBox(0, top, width, top+panel.height())
		if err := painter.Child(charts.PainterBoxOption(box)).BarChart(panel.option()); err != nil {
			return nil, err
		}
		top += panel.height()
	}
	return painter.Bytes()
}

func (p Panel) option() charts.BarChartOption {
	option := charts.NewBarChartOptionWithData([][]float64{p.Values})
	option.Horizontal = true
	option.Title.Text, option.Title.Subtext = p.Title, p.Subtitle
	option.Title.Offset = charts.OffsetCenter
	option.CategoryAxis.Labels, option.CategoryAxis.LabelCount = p.Names, len(p.Names)
	// A viewer that lacks the chart's font draws wider letters, by about a pixel each.
	slack := len(slices.MaxFunc(p.Names, func(a, b string) int { return len(a) - len(b) }))
	option.CategoryAxis.LabelOffset.Left = -slack
	option.Padding.Left += slack
	// The bars carry their figures, and the longest needs room for its own.
	option.ValueAxis = []charts.ValueAxisOption{{Show: new(false), Min: new(0.0), Max: new(1.15 * slices.Max(p.Values))}}
	option.SeriesList[0].Label = charts.SeriesLabel{Show: new(true), ValueFormatter: p.Format}
	return option
}
