package fetch

import (
	"cmp"
	"container/list"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// A Download is a file of which some blocks have been asked for.
type Download struct {
	*File
	// Asked counts the bytes that are on their way, or that wait for their turn.
	Asked int64
	// Moving says that some of them are on their way.
	Moving bool
}

// Downloads lists them all: first those that move, and then the others in their turn.
func (f *Fetcher) Downloads() []Download {
	f.mu.Lock()
	defer f.mu.Unlock()
	var all []Download
	places := map[content.Ref]int{}
	add := func(fl *flight, moving bool) {
		place, known := places[fl.file.Content]
		if !known {
			place, places[fl.file.Content] = len(all), len(all)
			all = append(all, Download{File: fl.file, Moving: moving})
		}
		all[place].Asked += int64(fl.piece.BlockSize())
	}
	for _, fl := range f.flights {
		if fl.queue == nil {
			add(fl, true)
		}
	}
	// The map gave them in no order.
	slices.SortFunc(all, func(a, b Download) int { return cmp.Compare(a.Node.String(), b.Node.String()) })
	for place, d := range all {
		places[d.Content] = place
	}
	for urgency := range urgencies {
		for _, queue := range []*list.List{&f.unsent[urgency], &f.unlooked[urgency]} {
			for e := queue.Front(); e != nil; e = e.Next() {
				add(e.Value.(*flight), false)
			}
		}
	}
	return all
}

// First moves the waiting blocks of some files to the front of their queues, and counts them.
func (f *Fetcher) First(wanted func(volume.ID) bool) (moved int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for urgency := range urgencies {
		for _, queue := range []*list.List{&f.unsent[urgency], &f.unlooked[urgency]} {
			var chosen []*list.Element
			for e := queue.Back(); e != nil; e = e.Prev() {
				if wanted(e.Value.(*flight).file.Node) {
					chosen = append(chosen, e)
				}
			}
			for _, e := range chosen {
				queue.MoveToFront(e)
			}
			moved += len(chosen)
		}
	}
	return moved
}

// Pause keeps back what is Idle, or lets it go again. What programs read is still fetched.
func (f *Fetcher) Pause(paused bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.paused = paused
	f.dispatch()
}
