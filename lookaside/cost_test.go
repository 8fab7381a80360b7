package lookaside

import (
	"testing"
	"time"
)

// readMany returns the hits among n reads, and their time with the link's added for each miss.
func (w *world) readMany(n int, linkCost time.Duration) (hits int, total time.Duration) {
	for range n {
		ok, took := w.fetch(linkCost)
		if total += took; ok {
			hits++
		} else {
			time.Sleep(linkCost)
			total += linkCost
		}
	}
	return hits, total
}

func takes(delay time.Duration) func(*behaviour) { return func(b *behaviour) { b.delay = delay } }

func TestLookingCostsLittleWhenTheLinkIsFaster(t *testing.T) {
	const reads, link = 2000, time.Millisecond
	tests := map[string]struct {
		content string
		delay   time.Duration
	}{
		"slow":  {wanted, 10 * link},
		"wrong": {"something else", link / 2},
	}
	for name, test := range tests {
		t.Run(name, func(t *testing.T) {
			inWorld(t, func(w *world) {
				w.include("/key", test.content).set(takes(test.delay))
				if _, total := w.readMany(reads, link); total > reads*link*105/100 || w.List()[0].Skipped == 0 {
					w.Errorf("took %v, and the link alone %v", total, reads*link)
				}
			})
		})
	}
}

func TestSlowSourceIsUsedWhenTheLinkIsSlowerOrMetered(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/dvd", wanted).set(takes(100 * time.Millisecond))
		w.readMany(50, time.Millisecond)
		for _, link := range []time.Duration{0, 200 * time.Millisecond} {
			if hits, _ := w.readMany(50, link); hits != 50 {
				w.Errorf("link cost %v: %d hits of 50", link, hits)
			}
		}
	})
}

func TestSourceThatSpeedsUpIsUsedAgain(t *testing.T) {
	inWorld(t, func(w *world) {
		d := w.include("/key", wanted)
		d.set(takes(10 * time.Millisecond))
		if hits, _ := w.readMany(200, time.Millisecond); hits > minTimings {
			w.Fatalf("%d hits while slow", hits)
		}
		d.set(takes(time.Microsecond))
		if hits, _ := w.readMany(200, time.Millisecond); hits < 100 {
			w.Errorf("%d hits once quick", hits)
		}
	})
}

func TestOnePauseOrARunOfStaleFilesDoesNotRuleOutAQuickSource(t *testing.T) {
	const link = 40 * time.Millisecond
	inWorld(t, func(w *world) {
		d := w.include("/key", "stale")
		d.set(takes(time.Millisecond))
		w.readMany(500, link)
		d.set(func(b *behaviour) { b.copies, b.delay = []string{wanted}, 10*link })
		w.fetch(link)
		d.set(takes(time.Millisecond))
		if hits, _ := w.readMany(20, link); hits != 20 {
			w.Errorf("%d hits of 20", hits)
		}
	})
}

func TestReadDoesNotWaitLongForADiscToSpinUp(t *testing.T) {
	inWorld(t, func(w *world) {
		w.include("/dvd", wanted).set(takes(2 * time.Second))
		if ok, took := w.fetch(time.Millisecond); ok || took > w.env.patience {
			w.Errorf("found %v after %v", ok, took)
		}
	})
}
