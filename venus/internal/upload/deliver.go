package upload

import (
	"context"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// Deliver sends what the cache may share of some files whose names are committed
// already. With insist, their top blocks go even if the home has them.
func (u *Uploader) Deliver(ctx context.Context, home remote.Home, files []golden.Copy, insist bool) error {
	var jobs []job
	for _, file := range files {
		for _, p := range content.Changed(file.File, content.Ref{}, u.Cache.Get) {
			if u.Cache.Shareable(p.Ref) {
				block := outbox.Block{Piece: p, Older: file.Older}
				jobs = append(jobs, job{Block: block, insist: insist && p.Ref == file.File})
			}
		}
	}
	return u.sendInSlices(ctx, home, jobs)
}

// A Find is a file whose name is committed already, with where its blocks can be had.
type Find struct {
	File content.Ref
	Load content.Loader
}

// Forward sends such files, which need not fit the cache.
func (u *Uploader) Forward(ctx context.Context, home remote.Home, finds []Find) error {
	var jobs []job
	for _, find := range finds {
		for _, p := range content.Changed(find.File, content.Ref{}, find.Load) {
			jobs = append(jobs, job{Block: outbox.Block{Piece: p}, load: find.Load})
		}
	}
	return u.sendInSlices(ctx, home, jobs)
}

func (u *Uploader) sendInSlices(ctx context.Context, home remote.Home, jobs []job) error {
	for size := 4 * leastSlice; len(jobs) > 0; {
		count, start := 0, time.Now()
		for left := size; count < len(jobs) && left > 0 && count < blockstream.MaxWants/2; count++ {
			left -= jobs[count].BlockSize()
		}
		if err := u.send(ctx, home, jobs[:count]); err != nil {
			return err
		}
		jobs, size = jobs[count:], resized(size, true, time.Since(start))
	}
	return nil
}
