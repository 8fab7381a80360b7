package upload

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

const (
	// lagAfter is how long the main track must have been busy before any work overtakes.
	lagAfter = 500 * time.Millisecond
	// probeEvery is how often a home that has refused content is asked again.
	probeEvery = 2 * time.Second
)

// A track sends one slice of blocks after another.
type track struct {
	*Uploader
	home    remote.Home
	express bool
	stream  func(context.Context, func(), func(func(blockstream.Want, blockstream.Parcel) error) error) error
	gauge   *Gauge
	short   shortfall
	thrift  delta.Thrift
}

func (u *Uploader) mainTrack(home remote.Home) *track {
	return &track{Uploader: u, home: home, stream: home.Store, gauge: &u.Speed}
}

// Rate is how fast content leaves, in bytes a second, or is expected to.
func (u *Uploader) Rate() float64 {
	return cmp.Or(u.Speed.Rate(), u.Meter.Up.Bound(u.Meter.Estimate().Rate))
}

// unasked is the most that the track sends without asking whether it is needed.
func (t *track) unasked() int {
	const most = 32 << 10
	if !t.express {
		return askAbove
	}
	return max(askAbove, min(most, int(t.Rate()*t.Meter.Estimate().RoundTrip.Seconds()/4)))
}

// sendBlocks works the main track.
func (u *Uploader) sendBlocks(ctx context.Context, home remote.Home) error {
	box, t := u.View.Outbox, u.mainTrack(home)
	for size := 4 * leastSlice; ; {
		err := u.await(ctx, box.HasBlocks)
		if err != nil {
			return err
		}
		calm := u.lagSoon()
		for err == nil && u.hasWork(box.HasBlocks) {
			u.gather(ctx, commitPause)
			box.Place(u.terms())
			blocks, full := box.NextBlocks(size, blockstream.MaxWants/2)
			size, err = t.sendSlice(ctx, blocks, size, full)
		}
		calm()
		if err = cmp.Or(err, context.Cause(ctx)); err != nil {
			return err
		}
	}
}

// lagSoon counts the main track as lagging after a while, until the result is called.
func (u *Uploader) lagSoon() (calm func()) {
	since := time.Now()
	u.busySince.Store(&since)
	timer := time.AfterFunc(lagAfter, u.View.Moved.Raise)
	return func() {
		timer.Stop()
		u.busySince.Store(nil)
	}
}

// sendExpress works the express track, which has a stream of its own and so waits for no slice of the main one.
func (u *Uploader) sendExpress(ctx context.Context) error {
	box := u.View.Outbox
	t := &track{Uploader: u, home: u.keepers, express: true, stream: u.keepers.StoreBeside, gauge: new(Gauge)}
	for size := mostSlice; ; {
		err := u.await(ctx, box.HasExpress)
		if err != nil {
			return err
		}
		u.gather(ctx, commitPause)
		box.Place(u.terms())
		blocks, _ := box.NextExpress(size, blockstream.MaxWants/2)
		if size, err = t.sendSlice(ctx, blocks, size, true); err != nil {
			return err
		}
	}
}

// sendSlice returns the size of the next.
func (t *track) sendSlice(ctx context.Context, blocks []outbox.Block, size int, full bool) (int, error) {
	if len(blocks) == 0 {
		return size, context.Cause(ctx)
	}
	start := time.Now()
	count, err := t.sendFirst(ctx, blocks)
	if errors.Is(err, remote.ErrFull) {
		size = t.shrink(ctx, blocks, err)
		t.View.Outbox.Stored(blocks, 0)
		return size, nil
	} else if err != nil {
		return 0, err
	}
	t.noteBlocksSent()
	t.View.Outbox.Stored(blocks, count)
	return resized(size, full, time.Since(start)), nil
}

// sendFirst sends the leading blocks of a slice, and counts them.
func (t *track) sendFirst(ctx context.Context, blocks []outbox.Block) (count int, err error) {
	jobs := make([]job, len(blocks))
	for i, block := range blocks {
		jobs[i].Block = block
	}
	needed, err := t.needed(ctx, jobs)
	if err == nil && len(needed) > 0 {
		needed, err = t.affordable(ctx, needed)
	}
	if err != nil {
		return 0, err
	}
	// Slices grow quickly while the home has all of them, and the next might then keep the track for minutes.
	left := max(4*leastSlice, int(t.Rate()*4*sliceTime.Seconds()))
	for i, j := range needed {
		if left -= j.BlockSize(); left < 0 && j.Entry != nil && t.keepers != nil {
			return slices.Index(blocks, j.Block), t.store(ctx, needed[:i])
		}
	}
	return len(blocks), t.store(ctx, needed)
}

func resized(size int, full bool, took time.Duration) int {
	if took > 2*sliceTime {
		return max(leastSlice, size/2)
	} else if full && took < sliceTime {
		return min(mostSlice, size*2)
	}
	return size
}

// shrink returns the size of the next slice for a home that is full, so that
// whatever still fits is committed. Once a slice has only one file, that is set aside.
func (t *track) shrink(ctx context.Context, refused []outbox.Block, why error) (size int) {
	switch first := refused[0]; {
	case first.Entry == nil:
		t.rest(ctx, why)
	case first.Entry == refused[len(refused)-1].Entry:
		t.refuse(first, why, true)
	default:
		for _, block := range refused[:len(refused)/2] {
			size += block.BlockSize()
		}
		return size
	}
	return leastSlice / 16
}

func (t *track) refuse(b outbox.Block, why error, larger bool) {
	first := t.View.Outbox.Refusal() == nil
	t.View.Outbox.Refuse(b, why, larger)
	if first {
		t.Logger.Warn("cannot upload", "error", why)
	}
}

// probe finds out when a home that has refused content has room again.
func (u *Uploader) probe(ctx context.Context) error {
	box := u.View.Outbox
	for box.Settling.Until(ctx, func() bool { return box.Refusal() != nil }) == nil && wake.Sleep(ctx, probeEvery) {
		box.Probe()
	}
	return context.Cause(ctx)
}
