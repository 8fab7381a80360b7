// Package report turns samples into medians and verdicts, and shows them as a
// table, JSON and charts. It knows nothing of how they were measured.
package report

import (
	"cmp"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/dustin/go-humanize"
)

// A Metric is something measured. Less is better, except for a rate.
type Metric string

// The metrics, by their names in JSON.
const (
	Time           Metric = "seconds"
	LocalTime      Metric = "seconds_until_saved_locally"
	TimePerFile    Metric = "seconds_per_file"
	NextReadTime   Metric = "next_read_seconds"
	MountTime      Metric = "mount_seconds"
	DrainTime      Metric = "seconds_until_recorded"
	DisconnectTime Metric = "disconnect_seconds"
	ConnectTime    Metric = "connect_seconds"
	ReplayTime     Metric = "replay_seconds"
	KeyBytes       Metric = "bytes_on_key"
	KeyShare       Metric = "percent_of_key_used"
	Traffic        Metric = "bytes"
	Sent           Metric = "bytes_sent"
	DeviceBytes    Metric = "device_bytes"
	Overhead       Metric = "percent_more_disk"
	MirrorTraffic  Metric = "traffic_in_mirrors"
	RecoveryTime   Metric = "recovery_seconds"
	Requests       Metric = "requests"
	RoundTrips     Metric = "round_trips"
	Memory         Metric = "memory_bytes"
	ServerMemory   Metric = "server_memory_bytes"

	UsualDelay       Metric = "median_delay_seconds"
	SlowDelay        Metric = "p99_delay_seconds"
	DeliveryTime     Metric = "server_cpu_seconds_per_delivery"
	CommitRate       Metric = "commits_per_second"
	SpreadCommitRate Metric = "commits_per_second_in_16_volumes"
	BatchRate        Metric = "batched_files_per_second"
	LookUpRate       Metric = "lookups_per_second"
	FetchRate        Metric = "fetches_per_second"
	FileBytes        Metric = "stored_bytes_per_file"
)

type column struct {
	metric Metric
	title  string
	format func(float64) string
}

var columns = []column{
	{Time, "time", formatSeconds}, {LocalTime, "saved locally", formatSeconds}, {TimePerFile, "time per file", formatSeconds},
	{NextReadTime, "next read", formatSeconds},
	{DrainTime, "until recorded", formatSeconds}, {DisconnectTime, "disconnect", formatSeconds}, {ConnectTime, "connect", formatSeconds},
	{ReplayTime, "replay", formatSeconds}, {KeyBytes, "on key", formatBytes}, {KeyShare, "% full", threeDigits},
	{Traffic, "traffic", formatBytes}, {Sent, "sent", formatBytes}, {DeviceBytes, "from device", formatBytes},
	{Requests, "requests", humanize.Ftoa}, {RoundTrips, "round trips", threeDigits}, {MountTime, "mounting", formatSeconds},
	{UsualDelay, "median delay", formatSeconds}, {SlowDelay, "99th percentile", formatSeconds}, {DeliveryTime, "CPU per delivery", formatSeconds},
	{CommitRate, "commits", threeDigits}, {SpreadCommitRate, "in 16 volumes", threeDigits}, {BatchRate, "files in batches", threeDigits},
	{LookUpRate, "lookups", threeDigits}, {FetchRate, "fetches", threeDigits}, {FileBytes, "stored per file", formatBytes},
	{Overhead, "% more disk", threeDigits}, {MirrorTraffic, "traffic ÷ mirrors'", threeDigits}, {RecoveryTime, "recovery", formatSeconds},
	{Memory, "memory", formatBytes}, {ServerMemory, "server memory", formatBytes},
}

func (m Metric) column() column {
	return columns[slices.IndexFunc(columns, func(c column) bool { return c.metric == m })]
}

func formatSeconds(s float64) string {
	if s >= 1 {
		return threeDigits(s) + " s"
	}
	value, prefix := humanize.ComputeSI(s)
	return threeDigits(value) + " " + prefix + "s"
}

func formatBytes(n float64) string {
	value, prefix := humanize.ComputeSI(n)
	return threeDigits(value) + " " + prefix + "B"
}

func threeDigits(x float64) string {
	if x >= 100 {
		return fmt.Sprintf("%.0f", x)
	}
	return fmt.Sprintf("%.3g", x)
}

// A Sample is what one run measured.
type Sample map[Metric]float64

// An Arm is one of the things that a job compares.
type Arm struct {
	Name   string   `json:"name"`
	Runs   []Sample `json:"runs"`
	Median Sample   `json:"median"`
	// Error says why a run failed. The arm then has no median.
	Error string `json:"error,omitempty"`
}

// Add records a run's outcome.
func (a *Arm) Add(s Sample, err error) {
	if err != nil {
		a.Error, a.Median = err.Error(), nil
		return
	}
	a.Runs, a.Median = append(a.Runs, s), Sample{}
	for metric := range s {
		a.Median[metric] = Median(a.values(metric))
	}
}

func (a *Arm) values(metric Metric) (values []float64) {
	for _, run := range a.Runs {
		values = append(values, run[metric])
	}
	return values
}

// Median returns the middle of values, which must not be empty.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// A Job is the outcome of one comparison.
type Job struct {
	Name     string    `json:"name"`
	Title    string    `json:"title"`
	Arms     []Arm     `json:"arms"`
	Verdicts []Verdict `json:"targets"`
}

// A Report is the outcome of all jobs, and the conditions that they ran under.
type Report struct {
	Date time.Time `json:"date"`
	// Setting names the machine, the trees and the tools' versions.
	Setting map[string]string `json:"setting"`
	Jobs    []Job             `json:"jobs"`
}

// Err names the first run that failed, if any did.
func (r *Report) Err() error {
	for _, job := range r.Jobs {
		for _, arm := range job.Arms {
			if arm.Error != "" {
				return fmt.Errorf("%s: %s: %s", job.Name, arm.Name, arm.Error)
			}
		}
	}
	return nil
}

// Save writes results.json and each job's charts into dir.
func (r *Report) Save(dir string) error {
	text, err := json.MarshalIndent(r, "", "  ")
	if err := cmp.Or(err, os.MkdirAll(dir, 0o755)); err != nil {
		return err
	}
	files := map[string][]byte{"results.json": append(text, '\n')}
	for _, job := range r.Jobs {
		for _, metric := range job.charted() {
			if files[fmt.Sprintf("%s-%s.svg", job.Name, metric)], err = job.chart(metric); err != nil {
				return err
			}
		}
	}
	for name, data := range files {
		if err := os.WriteFile(filepath.Join(dir, name), data, 0o644); err != nil {
			return err
		}
	}
	return nil
}
