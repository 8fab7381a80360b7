package hoard

import (
	"context"
	"errors"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/venus/internal/names"
)

// listingTime is how long a measurement waits for names that are not cached.
const listingTime = 2 * time.Second

// MeasureHoard says how much some rules take in, and how much of that is yet to be fetched. It fetches no content.
func (h *Hoard) MeasureHoard(ctx context.Context, rules []api.HoardRule) (api.HoardSizes, error) {
	listing, cancel := context.WithTimeout(ctx, listingTime)
	defer cancel()
	sizes := api.HoardSizes{Rules: make([]api.SizedRule, len(rules))}
	counted := map[volume.ID]bool{}
	for i, rule := range rules {
		sizes.Rules[i].HoardRule = rule
		size := &sizes.Rules[i].HoardSize
		top, err := h.Names.Resolve(listing, rule.Path)
		if err != nil {
			size.Partial = !errors.Is(err, syscall.ENOENT) && !errors.Is(err, syscall.ENOTDIR)
			continue
		}
		// Whatever this fails to list makes the size partial.
		_ = h.Names.Walk(listing, top, rule.Path, depths[rule.Scope], true, func(names.Visit) error { return nil })
		err = h.Names.Walk(ctx, top, rule.Path, depths[rule.Scope], false, func(v names.Visit) error {
			size.Partial = size.Partial || v.Unlisted != nil
			if v.Kind != volume.File {
				return nil
			}
			size.Files++
			if rule.NamesOnly {
				return nil
			}
			missing := v.Content.Size - h.Cache.Present(v.Content)
			size.Bytes += v.Content.Size
			size.MissingBytes += missing
			if !counted[v.ID] {
				counted[v.ID] = true
				sizes.Bytes += v.Content.Size
				sizes.MissingBytes += missing
			}
			return nil
		})
		if err != nil {
			return sizes, err
		}
		size.SecondsLeft = h.secondsFor(size.MissingBytes)
	}
	sizes.SecondsLeft = h.secondsFor(sizes.MissingBytes)
	return sizes, nil
}

// secondsFor is zero while there is no link, or nothing but a guess at its rate.
func (h *Hoard) secondsFor(bytes int64) float64 {
	meter := h.Fetcher.Meter
	link := meter.Estimate()
	if !h.Link.State().Connected || link.Guessed && meter.Down.Get() == 0 {
		return 0
	}
	return transport.Seconds(bytes, link.Rate)
}
