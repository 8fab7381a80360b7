package prefetch

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

const folders, filesEach = 3, 12

func pathOf(i int) string { return fmt.Sprintf("tree/%d/%02d", i/filesEach, i%filesEach) }

// read opens files by their places in the order of names. It counts those that had not been fetched ahead, and those that were.
func read(t *testing.T, places []int) (waited, fetched int) {
	home := hosttest.NewHome("main")
	for i := range folders * filesEach {
		home.Create(t, pathOf(i), strings.Repeat(pathOf(i), 100))
	}
	h := hosttest.New(t, home).Connect()
	var (
		ahead = map[volume.ID]bool{}
		due   []func(context.Context)
	)
	p := &Planner{
		// Thrift keeps the link's measured speed out of the guesses.
		View: h.View, Cache: h.Cache, Names: h.Lister, Meter: h.Lister.Meter, Thrifty: true, Window: 1 << 20,
		Start: func(plan func(context.Context)) { due = append(due, plan) },
		Fetch: func(_ context.Context, files []*volume.Node, _ int64) {
			for _, n := range files {
				ahead[n.ID] = true
			}
		},
	}
	for _, i := range places {
		n := h.Node(pathOf(i))
		if !ahead[n.ID] {
			waited++
		}
		if p.Opened(n) {
			p.Missed(n)
		}
		for ; len(due) > 0; due = due[1:] {
			due[0](t.Context())
		}
	}
	return waited, len(ahead)
}

func TestScanInOrderIsFetchedAheadAlsoAcrossFolders(t *testing.T) {
	var places []int
	for i := range folders * filesEach {
		places = append(places, i)
	}
	// It takes the first two files to see the order, and the first of the next folder to see the scan's scope.
	if waited, _ := read(t, places); waited > 3 {
		t.Errorf("the scan waited for %d of %d files", waited, len(places))
	}
}

func TestScatteredReadsFetchLessAheadThanTheyRead(t *testing.T) {
	places := []int{30, 3, 20, 9, 27, 14, 0, 34, 17, 6}
	if _, fetched := read(t, places); fetched >= len(places) {
		t.Errorf("%d files were fetched for %d reads", fetched, len(places))
	}
}
