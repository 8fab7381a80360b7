package report

import (
	"encoding/xml"
	"errors"
	"os"
	"slices"
	"strings"
	"testing"
)

func arm(name string, seconds ...float64) Arm {
	a := Arm{Name: name}
	for _, s := range seconds {
		a.Add(Sample{Time: s}, nil)
	}
	return a
}

func TestTargetsAreJudgedOnMedians(t *testing.T) {
	failed := arm("failed", 1)
	failed.Add(nil, errors.New("wrong bytes"))
	arms := []Arm{arm("ours", 100, 1, 2), arm("peer", 7, 9), failed}
	for target, want := range map[Target]string{
		{Arm: "ours", Limit: 2}:                                 "2 s met",
		{Arm: "ours", Limit: 1.9}:                               "2 s MISSED",
		{Arm: "ours", Limit: 0.3, Against: "peer"}:              "0.25 × met",
		{Arm: "ours", Limit: 0.2, Against: "peer"}:              "0.25 × MISSED",
		{Arm: "ours", Limit: 3, Against: "peer", Speedup: true}: "4 × met",
		{Arm: "ours", Limit: 5, Against: "peer", Speedup: true}: "4 × MISSED",
		{Arm: "ours", Limit: 0, Against: "gone", Speedup: true}: " not measured",
		{Arm: "failed", Limit: 5}:                               " not measured",
	} {
		target.Metric = Time
		job := Job{Arms: arms}
		job.Judge([]Target{target})
		if _, measured, verdict := job.Verdicts[0].words(); measured+" "+verdict != want {
			t.Errorf("%+v: %s %s, want %s", target, measured, verdict, want)
		}
	}
}

func TestNamesStayTextInChartsAndTables(t *testing.T) {
	const name = `<script>a & "b"</script>`
	r := Report{Jobs: []Job{{Name: "job", Title: "\x1b[2J" + name, Arms: []Arm{arm(name, 1.5), arm("peer", 3)}}}}
	dir := t.TempDir()
	if err := r.Save(dir); err != nil {
		t.Fatal(err)
	}
	svg, err := os.ReadFile(dir + "/job-seconds.svg")
	var chart struct {
		Text []string `xml:"text"`
	}
	if err := errors.Join(err, xml.Unmarshal(svg, &chart)); err != nil {
		t.Fatal(err)
	}
	if !slices.Contains(chart.Text, name) || !slices.Contains(chart.Text, "1.5 s") {
		t.Errorf("the chart says %q", chart.Text)
	}
	var table strings.Builder
	if err := r.Jobs[0].WriteTable(&table); err != nil || strings.Contains(table.String(), "\x1b") || !strings.Contains(table.String(), name) {
		t.Errorf("the table says %q, %v", table.String(), err)
	}
}
