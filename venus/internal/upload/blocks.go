package upload

import (
	"context"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/brake"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// A slice of the work is sized to take a few seconds: long enough to hide its
// round trips, short enough that cancelled work soon stops.
const (
	leastSlice = content.ChunkSize
	mostSlice  = 64 << 20
	sliceTime  = 3 * time.Second
	// Below askAbove it is cheaper to send blocks than to ask whether they are needed.
	askAbove = 2 << 10
)

// A job is one block to send.
type job struct {
	outbox.Block
	bases []content.Ref
	// insist sends it even if the home has it, since that copy may be damaged.
	insist bool
	// load is nil for a block in the cache.
	load content.Loader
}

// Offload returns once the home has some cached chunks durably.
func (u *Uploader) Offload(ctx context.Context, blocks []outbox.Block) error {
	if why := u.Paused(); why != nil {
		return why
	} else if u.Brake.On() {
		return brake.ErrPaused
	}
	jobs, chunks := make([]job, len(blocks)), make([]content.Ref, len(blocks))
	for i, block := range blocks {
		jobs[i].Block, chunks[i] = block, block.Ref
	}
	return u.Link.Do(ctx, func(home remote.Home) error {
		if err := u.send(ctx, home, jobs); err != nil {
			return err
		}
		missing, err := remote.Entrust(ctx, home, chunks)
		if err == nil && slices.Contains(missing, true) {
			err = remote.ErrIncomplete
		}
		if err == nil {
			// Even an empty commit makes durable all that came before it.
			_, err = home.Commit(ctx, nil)
		}
		if err == nil {
			u.Cache.Publish(chunks)
		}
		return err
	})
}

func (u *Uploader) send(ctx context.Context, home remote.Home, jobs []job) error {
	t := u.mainTrack(home)
	needed, err := t.needed(ctx, jobs)
	if err != nil {
		return err
	}
	return t.store(ctx, needed)
}

func (t *track) needed(ctx context.Context, jobs []job) (needed []job, err error) {
	missing, err := t.missing(ctx, jobs)
	if err != nil {
		return nil, err
	}
	for _, j := range jobs {
		if !missing[j.Ref] && !j.insist {
			continue
		}
		if slices.ContainsFunc(j.bases, func(base content.Ref) bool { return missing[base] }) {
			j.bases = nil
		}
		// Blocks arrive in order, so later ones can rest on this one.
		needed, missing[j.Ref] = append(needed, j), false
	}
	return needed, nil
}

func (t *track) store(ctx context.Context, needed []job) error {
	for part := range slices.Chunk(needed, blockstream.MaxWants) {
		err := t.Brake.Do(ctx, func(ctx context.Context) error { return t.storeAtOnce(ctx, part) })
		if err != nil {
			return err
		}
	}
	return nil
}

func (t *track) storeAtOnce(ctx context.Context, needed []job) error {
	box, since := t.View.Outbox, time.Now()
	defer t.gauge.note(0, &since)
	return t.stream(ctx, t.Yield, func(put func(blockstream.Want, blockstream.Parcel) error) error {
		for _, j := range needed {
			load := j.load
			if load == nil {
				load = t.Cache.GetOnce
			}
			if !box.Wants(j.Block) {
				continue
			}
			// A block that is damaged is left out. The commit tells which.
			if block, err := load(j.Piece); err == nil {
				if err := put(t.pack(j, block)); err != nil {
					return err
				}
				t.gauge.note(len(block), &since)
				box.Handed(j.Block)
			}
		}
		return nil
	})
}

// missing chooses the jobs' bases, and asks which of all their blocks the home lacks.
func (t *track) missing(ctx context.Context, jobs []job) (map[content.Ref]bool, error) {
	var (
		refs    []content.Ref
		missing = map[content.Ref]bool{}
		size    int
	)
	for i := range jobs {
		j := &jobs[i]
		if t.home.Deltas() && j.BlockSize() > askAbove {
			j.bases = t.basesFor(j.Block)
		}
		refs, size = append(append(refs, j.Ref), j.bases...), size+j.BlockSize()
		missing[j.Ref] = true
	}
	// Asking also tells how much of a quota is left.
	if _, limited := remote.RoomAt(t.home); size <= t.unasked() && !limited {
		return missing, nil
	}
	answers, err := t.home.Missing(ctx, refs)
	for i, lacks := range answers {
		missing[refs[i]] = lacks
	}
	return missing, err
}

func (t *track) basesFor(b outbox.Block) []content.Ref {
	var found []content.Ref
	if !b.IsRecipe() && b.Size >= delta.LeastFound {
		t.thrift.Try(func() bool {
			found = t.Cache.Like(b.Piece)
			return len(found) > 0
		})
	}
	return blockstream.Prefer(t.Cache.Around(b.Older, b.Piece), found)
}

func (u *Uploader) pack(j job, block []byte) (blockstream.Want, blockstream.Parcel) {
	if base, err := blockstream.Join(j.bases, u.Cache.Get); err == nil && len(base) > 0 {
		if p := blockstream.Smaller(block, delta.Encode(base, block)); p.Form == blockstream.Delta {
			return blockstream.Want{Ref: j.Ref, Bases: j.bases}, p
		}
	}
	return blockstream.Want{Ref: j.Ref}, blockstream.Parcel{Form: blockstream.Whole, Data: block}
}
