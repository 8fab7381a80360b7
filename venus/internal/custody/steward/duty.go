package steward

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
)

// A round of files is about this large, so that room comes free as the work goes on.
const (
	roundFiles = blockstream.MaxWants / 8
	roundBytes = 32 << 20
)

// rounds cuts a list into such rounds.
func rounds(copies []golden.Copy) (cut [][]golden.Copy) {
	for len(copies) > 0 {
		count := 0
		for left := int64(roundBytes); count < min(len(copies), roundFiles) && left > 0; count++ {
			left -= copies[count].File.Size
		}
		cut, copies = append(cut, copies[:count]), copies[count:]
	}
	return cut
}

func filesOf(copies []golden.Copy) []content.Ref {
	files := make([]content.Ref, len(copies))
	for i, one := range copies {
		files[i] = one.File
	}
	return files
}

func copiesOf(files []content.Ref) []golden.Copy {
	copies := make([]golden.Copy, len(files))
	for i, file := range files {
		copies[i].File = file
	}
	return copies
}

// settled lists the copies of which no promise can be on its way. The home's
// word that it has none is good only for those. It needs duty.
func (s *Steward) settled() []golden.Copy { return slices.DeleteFunc(s.outsideCommits(), s.isUnsure) }

func (s *Steward) isUnsure(one golden.Copy) bool { return time.Now().Before(s.unsure[one.File]) }

// outsideCommits lists the copies that no commit under way names.
func (s *Steward) outsideCommits() []golden.Copy {
	return slices.DeleteFunc(s.Golden.All(), func(one golden.Copy) bool { return s.View.Outbox.Committing(one.File) })
}

// release drops the copies that the home frees, and returns the others.
func (s *Steward) release(
	ctx context.Context, k *remote.Keepers, copies []golden.Copy, why remote.Grounds,
) (left []golden.Copy, err error) {
	for page := range slices.Chunk(copies, blockstream.MaxWants) {
		free, err := k.Release(ctx, s.Golden.Keeper(), filesOf(page), why)
		if err != nil {
			return nil, err
		}
		var freed []golden.Copy
		for i, one := range page {
			if free[i] {
				freed = append(freed, one)
			} else {
				left = append(left, one)
			}
		}
		if err := errors.Join(s.View.Outbox.Settled(filesOf(freed)), s.Golden.Drop(freed)); err != nil {
			return nil, err
		}
		s.update(func() {
			for _, one := range freed {
				delete(s.unsound, one.File)
			}
		})
	}
	return left, nil
}

// handOver gives the home the golden copies. A host that is leaving keeps back those that another has.
func (s *Steward) handOver(ctx context.Context, k *remote.Keepers, leaving bool) (err error) {
	s.duty.Lock()
	defer s.duty.Unlock()
	copies := s.settled()
	if leaving {
		copies, err = s.leaveToOthers(ctx, k, copies)
		// A promise that arrives late does no harm once the home has the file itself.
		copies = append(copies, slices.DeleteFunc(s.outsideCommits(), func(one golden.Copy) bool { return !s.isUnsure(one) })...)
	} else {
		copies = slices.DeleteFunc(copies, func(one golden.Copy) bool { return s.View.Outbox.Owes(one.File) })
		s.mu.Lock()
		copies = slices.DeleteFunc(copies, func(one golden.Copy) bool { return s.unsound[one.File] })
		s.mu.Unlock()
	}
	for _, round := range rounds(copies) {
		if err != nil || !leaving && s.Policy() == volume.Stationary {
			break
		}
		if err = s.Uploader.Deliver(ctx, k, round, false); err == nil {
			round, err = s.release(ctx, k, round, remote.Delivered)
		}
		if err == nil && len(round) > 0 {
			s.update(func() {
				for _, one := range round {
					s.unsound[one.File] = true
				}
			})
		}
	}
	return err
}

// Take fetches the files that only another host has, and promises to keep them.
func (s *Steward) Take(ctx context.Context, from volume.Keeper) error {
	return s.Link.DoKeepers(ctx, func(k *remote.Keepers) error {
		files, err := k.OnlyAt(ctx, from.ID)
		for _, round := range rounds(copiesOf(files)) {
			if err == nil {
				err = s.takeRound(ctx, k, round)
			}
		}
		if errors.Is(err, fetch.ErrLost) {
			return remote.KeptBy(from.Name)
		}
		return err
	})
}

func (s *Steward) takeRound(ctx context.Context, k *remote.Keepers, round []golden.Copy) error {
	// No request is still being worked on after this long.
	const longestCall = 10 * time.Minute
	for _, one := range round {
		s.Fetcher.Ahead(&fetch.File{Content: one.File}, 0, roundBytes, fetch.Soon)
	}
	for _, one := range round {
		pinned, err := s.Fetcher.Pin(ctx, &fetch.File{Content: one.File}, nil)
		defer pinned.Release()
		if err != nil {
			return err
		}
	}
	s.duty.Lock()
	defer s.duty.Unlock()
	if err := errors.Join(s.Golden.Add(round), s.Store.Sync()); err != nil {
		return err
	}
	err := k.Keep(ctx, s.Golden.Keeper(), filesOf(round), false)
	for _, one := range round {
		if delete(s.unsure, one.File); err != nil {
			s.unsure[one.File] = time.Now().Add(longestCall)
		}
	}
	return err
}

// Recall asks the connected hosts for what only one had, and waits for as long as they send it.
func (s *Steward) Recall(ctx context.Context, k *remote.Keepers, host uint64) error {
	if err := k.Recall(ctx, host); err != nil {
		return err
	}
	return s.awaitHosts(ctx, k, func() (int, error) {
		files, err := k.OnlyAt(ctx, host)
		return len(files), err
	})
}

// supply gives the home whatever the cache may share of what it asks for. It does not look
// aside, nor send private blocks: any writer can make the home ask for any hash.
func (s *Steward) supply(ctx context.Context, k *remote.Keepers) error {
	wanted, err := k.Wanted(ctx)
	// The first part of a file that does not fit would use up all the room.
	wanted = slices.DeleteFunc(wanted, s.View.Outbox.IsRefused)
	for _, round := range rounds(copiesOf(wanted)) {
		if err == nil {
			err = s.Uploader.Deliver(ctx, k, round, true)
		}
	}
	if err != nil {
		return err
	}
	s.duty.Lock()
	defer s.duty.Unlock()
	asked := map[content.Ref]bool{}
	for _, ref := range wanted {
		asked[ref] = true
	}
	supplied := slices.DeleteFunc(s.settled(), func(one golden.Copy) bool { return !asked[one.File] })
	if _, err = s.release(ctx, k, supplied, remote.Delivered); err == nil {
		// Even an empty commit makes durable all that came before it.
		_, err = k.Commit(ctx, nil)
	}
	return err
}
