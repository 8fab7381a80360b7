package main

import (
	"fmt"
	"path"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/store/check"
)

type checkReport struct {
	Kind string `json:"kind"`
	Name string `json:"name"`
	check.Counts
	Findings []check.Finding `json:"findings"`
	// Damaged counts the findings that are not repaired.
	Damaged  int `json:"damaged"`
	Repaired int `json:"repaired"`
}

func (c *checker) begin(kind, name string) { c.result.Kind, c.result.Name = kind, name }

// take prints each finding at once, since a check may take hours.
func (c *checker) take(e check.Event) error {
	if c.result.Counts = e.Counts; e.Finding != nil {
		word, counter := "DAMAGED", &c.result.Damaged
		if e.Finding.Repaired {
			word, counter = "REPAIRED", &c.result.Repaired
		}
		*counter++
		if c.progress.Done(); c.asJSON {
			c.result.Findings = append(c.result.Findings, *e.Finding)
		} else {
			c.printf("%s %s\n", word, cli.Safe(describeFinding(*e.Finding)))
		}
	}
	c.progress.Update("Checking: " + describeCounts(e.Counts))
	return nil
}

func (c *checker) conclude() error {
	r := c.result
	err := report(c.target, r, func() {
		verdict := "nothing is damaged"
		if r.Damaged+r.Repaired > 0 {
			verdict = fmt.Sprintf("%d repaired, %d damaged", r.Repaired, r.Damaged)
		}
		c.printf("Checked the %s %s: %s; %s.\n", r.Kind, cli.Safe(r.Name), describeCounts(r.Counts), verdict)
	})
	advice := "the report says what to do"
	switch {
	case err != nil || r.Damaged == 0:
		return err
	case !c.repair:
		advice = "run the same with --repair"
	case r.Kind == "server":
		advice = "add --from with a backup or a copy of the files; clients that have them send them when they connect"
	}
	return fmt.Errorf("%s: damage is left in %s; %s", r.Name, count(r.Damaged, "place"), advice)
}

func describeCounts(c check.Counts) string {
	return fmt.Sprintf("%s and %s (%s)", count(int(c.Records), "record"), count(int(c.Blocks), "block"), size(c.Bytes))
}

// describeFinding names an earlier version by the path that reads it.
func describeFinding(f check.Finding) string {
	text := f.Problem
	if f.Version != 0 {
		text = path.Join(fmt.Sprintf(".snapshots/@%d", f.Version), f.Path) + ": " + text
	} else if f.Path != "" {
		text = f.Path + ": " + text
	}
	if f.Volume != "" {
		text = f.Volume + ": " + text
	}
	return text
}
