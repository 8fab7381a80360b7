package report

import (
	"fmt"
	"slices"
)

// A Target bounds one metric of one arm.
type Target struct {
	Arm    string `json:"arm"`
	Metric Metric `json:"metric"`
	// Against, if set, is the arm of whose figure Limit is a multiple.
	Against string  `json:"against,omitempty"`
	Limit   float64 `json:"limit"`
	// Speedup turns the ratio over: the arm must be at least Limit times as fast.
	Speedup bool `json:"speedup,omitempty"`
}

// A Verdict says whether a target was met.
type Verdict struct {
	Target
	// Value is to be compared with Limit. It is nil if an arm failed or was left out.
	Value *float64 `json:"value"`
	Met   bool     `json:"met"`
}

// Judge fills in the job's verdicts.
func (j *Job) Judge(targets []Target) {
	for _, target := range targets {
		verdict := Verdict{Target: target}
		if value, ok := j.value(target); ok {
			verdict.Value, verdict.Met = &value, value <= target.Limit
			if target.Speedup {
				verdict.Met = value >= target.Limit
			}
		}
		j.Verdicts = append(j.Verdicts, verdict)
	}
}

func (j *Job) median(arm string, metric Metric) (value float64, ok bool) {
	if i := slices.IndexFunc(j.Arms, func(a Arm) bool { return a.Name == arm }); i >= 0 {
		value, ok = j.Arms[i].Median[metric]
	}
	return value, ok
}

func (j *Job) value(t Target) (float64, bool) {
	own, ok := j.median(t.Arm, t.Metric)
	if t.Against == "" {
		return own, ok
	}
	other, otherOK := j.median(t.Against, t.Metric)
	if t.Speedup {
		own, other = other, own
	}
	return own / other, ok && otherOK && other > 0
}

// words returns the target, what was measured and the verdict, for a table.
func (v Verdict) words() (target, measured, verdict string) {
	c := v.Metric.column()
	format, goal := c.format, fmt.Sprintf("%s ≤ %s", c.title, c.format(v.Limit))
	if v.Against != "" {
		format = func(ratio float64) string { return threeDigits(ratio) + " ×" }
		goal = fmt.Sprintf("%s ≤ %s %s", c.title, format(v.Limit), v.Against)
		if v.Speedup {
			goal = fmt.Sprintf("speed ≥ %s %s", format(v.Limit), v.Against)
		}
	}
	target = v.Arm + ": " + goal
	switch {
	case v.Value == nil:
		return target, "", "not measured"
	case v.Met:
		return target, format(*v.Value), "met"
	}
	return target, format(*v.Value), "MISSED"
}
