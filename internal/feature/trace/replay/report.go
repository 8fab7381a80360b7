package replay

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/HdrHistogram/hdrhistogram-go"

	"github.com/caravanfs/caravanfs/internal/feature/trace"
)

// A Report says how a replay went. Its times are in seconds.
type Report struct {
	Operations int     `json:"operations"`
	Seconds    float64 `json:"seconds"`
	// Behind is the most that an operation started late, in real time.
	Behind       float64 `json:"seconds_behind"`
	BytesRead    int64   `json:"bytes_read"`
	BytesWritten int64   `json:"bytes_written"`
	// Checksum is a CRC-32C of all that was read. Replays on equal trees, with one seed, agree on it.
	Checksum string `json:"read_checksum"`
	// Latency has the kind of operation that took longest in all first.
	Latency []Latency `json:"latency"`
	// Differing counts the results that differ, and Differences has the first thousand.
	Differing   int          `json:"differing"`
	Differences []Difference `json:"differences"`
	// Skipped counts the operations on files that failed to open.
	Skipped int `json:"skipped"`
}

// Latency is that of one kind of operation. The percentiles are good to 1 %.
type Latency struct {
	Operation trace.Kind `json:"operation"`
	Count     int        `json:"count"`
	Differing int        `json:"differing"`
	Total     float64    `json:"total"`
	Mean      float64    `json:"mean"`
	P50       float64    `json:"p50"`
	P90       float64    `json:"p90"`
	P99       float64    `json:"p99"`
	Max       float64    `json:"max"`
}

// A Difference is an operation whose result is not the trace's.
type Difference struct {
	Line      int    `json:"line"`
	Operation string `json:"operation"`
	Want      string `json:"want"`
	Got       string `json:"got"`
}

const mostDifferences = 1000

// A tally needs the same memory for a trace of any length.
type tally struct {
	Report
	crc    uint32
	byKind map[trace.Kind]*timings
}

type timings struct {
	Latency
	histogram *hdrhistogram.Histogram
}

func (t *tally) timings(kind trace.Kind) *timings {
	if t.byKind == nil {
		t.byKind = map[trace.Kind]*timings{}
	}
	if t.byKind[kind] == nil {
		t.byKind[kind] = &timings{Latency{Operation: kind}, hdrhistogram.New(1, int64(longestTimed), 2)}
	}
	return t.byKind[kind]
}

const longestTimed = 24 * time.Hour

func (t *tally) time(op *trace.Op, took time.Duration) {
	k := t.timings(op.Kind)
	t.Operations++
	k.Count, k.Total, k.Max = k.Count+1, k.Total+took.Seconds(), max(k.Max, took.Seconds())
	_ = k.histogram.RecordValue(int64(min(took, longestTimed)))
}

func (t *tally) differ(op *trace.Op, got string) {
	t.timings(op.Kind).Differing++
	if t.Differing++; len(t.Differences) < mostDifferences {
		t.Differences = append(t.Differences, Difference{op.Line, op.String(), op.Result.String(), got})
	}
}

func (t *tally) report(took time.Duration) Report {
	r := t.Report
	r.Seconds, r.Checksum = took.Seconds(), fmt.Sprintf("%08x", t.crc)
	r.Latency, r.Differences = []Latency{}, append([]Difference{}, r.Differences...)
	for _, k := range t.byKind {
		at := func(percent float64) float64 {
			return min(k.Max, time.Duration(k.histogram.ValueAtPercentile(percent)).Seconds())
		}
		k.Mean, k.P50, k.P90, k.P99 = k.Total/float64(k.Count), at(50), at(90), at(99)
		r.Latency = append(r.Latency, k.Latency)
	}
	slices.SortFunc(r.Latency, func(a, b Latency) int { return cmp.Compare(b.Total, a.Total) })
	return r
}
