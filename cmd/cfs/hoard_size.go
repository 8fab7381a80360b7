//go:build linux

package main

import (
	"fmt"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
)

func (t *mountTarget) measureHoard() (api.HoardSizes, error) {
	rules, err := control.Hoard(t.ctx, t.mount, control.HoardChange{})
	if err != nil {
		return api.HoardSizes{}, err
	}
	return control.MeasureHoard(t.ctx, t.mount, rules)
}

// mentionSize says what a new rule takes in. The rule stands even if that cannot be told.
func (t *mountTarget) mentionSize(rule api.HoardRule) {
	if t.asJSON {
		return
	}
	if sizes, err := control.MeasureHoard(t.ctx, t.mount, []api.HoardRule{rule}); err == nil {
		t.printf("Hoarding %s: %s.\n", t.path(rule.Path), describeSize(sizes.Rules[0]))
	}
}

func describeSize(rule api.SizedRule) string {
	text := count(rule.Files, "file")
	if rule.Partial {
		text = "at least " + text
	}
	if rule.NamesOnly {
		return text
	}
	text += ", " + size(rule.Bytes)
	if rule.MissingBytes > 0 {
		text += "; " + size(rule.MissingBytes) + " to fetch"
	}
	if rule.SecondsLeft > 0 {
		text += ", about " + timeLeft(rule.SecondsLeft) + " on this link"
	}
	return text
}

func (t *mountTarget) describeWalk(s api.Status) string {
	sizes, _ := t.measureHoard()
	if sizes.MissingBytes == 0 {
		return fmt.Sprintf("Hoarding: %s in the cache; %s", size(s.CacheUsed), describeLink(s))
	}
	text := fmt.Sprintf("Hoarding: %s of %s", percent(sizes.Bytes-sizes.MissingBytes, sizes.Bytes), size(sizes.Bytes))
	if sizes.SecondsLeft > 0 {
		text += ", about " + timeLeft(sizes.SecondsLeft) + " left"
	}
	return text + "; " + describeLink(s)
}
