package fetch

import (
	"context"
	"runtime"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
)

const (
	mostLookers = 3
	// mostSenders batches keep the link full while one is being asked for.
	mostSenders = 3
	// batchTime is how long one batch may take the link, and so delay a program.
	batchTime = 250 * time.Millisecond
	// Squeeze is about how much source code and documents compress.
	Squeeze = 4
)

// dispatch starts workers for the guesses that wait. It needs the lock.
func (f *Fetcher) dispatch() {
	unlooked := f.unlooked[Soon].Len()
	if !f.paused {
		unlooked += f.unlooked[Idle].Len()
	}
	if f.lookers < min(f.lookersWanted(), unlooked) {
		f.lookers++
		f.Start(f.lookAhead)
	}
	for f.senders < mostSenders {
		urgency := Soon
		if f.unsent[Soon].Len() == 0 && f.demands == 0 && !f.paused && f.senders < f.idleSenders() {
			urgency = Idle
		}
		// While a batch is out, let the next one grow: it compresses better.
		if waiting := f.unsent[urgency].Len(); waiting == 0 || f.senders > 0 && f.unlooked[urgency].Len() > 0 && waiting < 32 {
			return
		}
		batch := f.take(nil, urgency)
		f.senders++
		f.Start(func(ctx context.Context) {
			f.send(ctx, batch)
			f.mu.Lock()
			defer f.mu.Unlock()
			f.senders--
			f.dispatch()
		})
	}
}

// idleSenders is one where a single chunk already delays a program by more than a batch should.
func (f *Fetcher) idleSenders() int {
	if Squeeze*f.Meter.Estimate().In(batchTime) < content.ChunkSize {
		return 1
	}
	return mostSenders - 1
}

// lookersWanted leaves a processor to the program, unless blocks are so large, or the device so slow, that it would wait.
func (f *Fetcher) lookersWanted() int {
	if f.lookTime > 300*time.Microsecond {
		return mostLookers
	}
	return min(mostLookers, max(1, runtime.NumCPU()-1))
}

// take adds waiting guesses to a batch until it is large enough. It needs the lock.
func (f *Fetcher) take(batch []*flight, urgency Urgency) []*flight {
	link := f.Meter.Estimate()
	span := link.RoundTrip
	if urgency == Soon {
		// A lost packet holds up a batch for two more round trips, and the link must not run dry meanwhile.
		span *= 3
	}
	size := min(max(Squeeze*link.In(max(batchTime, span)), 32<<10), 4<<20)
	if link.Guessed && f.Sources.Active() {
		// A source may have these, and one chunk is enough to measure the link.
		size = min(size, content.ChunkSize)
	}
	for queue := &f.unsent[urgency]; queue.Len() > 0 && size > 0 && len(batch) < blockstream.MaxWants/8; {
		fl := queue.Front().Value.(*flight)
		fl.dequeue()
		batch, size = append(batch, fl), size-int64(fl.piece.BlockSize())
	}
	return batch
}

// lookAhead tries the sources for guesses until none wait.
func (f *Fetcher) lookAhead(ctx context.Context) {
	f.mu.Lock()
	defer f.mu.Unlock()
	for {
		queue := &f.unlooked[Soon]
		if queue.Len() == 0 && !f.paused {
			queue = &f.unlooked[Idle]
		}
		if queue.Len() == 0 || f.lookers > f.lookersWanted() {
			f.lookers--
			f.dispatch()
			return
		}
		fl, found := queue.Front().Value.(*flight), false
		if fl.dequeue(); f.Sources.Active() {
			f.dispatch()
			f.mu.Unlock()
			start := time.Now()
			found = f.look(ctx, fl, false)
			took := time.Since(start)
			f.mu.Lock()
			f.lookTime += (min(took, time.Millisecond) - f.lookTime) / 8
		}
		if !found && fl.waitedFor {
			f.demands++
			f.Start(func(ctx context.Context) { f.demand(ctx, fl, true, true) })
		} else if !found {
			fl.enqueue(&f.unsent[fl.urgency])
		}
	}
}

// look lands a flight from a source, if one has it and is the faster way.
func (f *Fetcher) look(ctx context.Context, fl *flight, waitedFor bool) bool {
	if !f.Sources.Active() {
		return false
	}
	fl.weighed = f.linkCost(fl, false)
	block, ok := f.Sources.Fetch(ctx, fl.want(), f.linkCost(fl, waitedFor))
	if ok {
		f.landFromSource(fl, block)
	}
	return ok
}

// linkCost is the time that the home would take for a block, or zero if any source is better.
func (f *Fetcher) linkCost(fl *flight, waitedFor bool) time.Duration {
	const (
		// Asking for a block costs both sides some work, and the link some bytes.
		handling = 30 * time.Microsecond
		asking   = 1 << 10
	)
	if f.Thrifty || !f.Link.State().Connected {
		return 0
	}
	link := f.Meter.Estimate()
	cost := handling + time.Duration(float64(fl.piece.BlockSize()+asking)/link.Rate*float64(time.Second))
	if waitedFor {
		cost += link.RoundTrip
	}
	return cost
}
