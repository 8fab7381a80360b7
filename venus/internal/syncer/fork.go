package syncer

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

const settingForked = "forked"

var (
	// ErrForked refuses what a forked host cannot do.
	ErrForked    = errors.New("this host is forked; run cfs merge")
	errNotForked = errors.New("this host is not forked; cfs fork does that")
)

// Load recalls whether this host is forked. It comes before the log is first followed, and before peers can call.
// A mount starts fresh, unless it is forked.
func (s *Syncer) Load() {
	s.applyFork(s.Store.Flag(settingForked))
	if s.Every != 0 && !s.Forked() {
		s.Follower.Hold.Refresh()
	}
}

// Run refreshes a view that follows the log at intervals.
func (s *Syncer) Run(ctx context.Context) {
	for s.Every > 0 && wake.Sleep(ctx, s.Every) {
		s.forking.Lock()
		if !s.Forked() {
			s.Follower.Hold.Refresh()
		}
		s.forking.Unlock()
	}
}

// Forked reports whether this host is isolated until a merge.
func (s *Syncer) Forked() bool { return s.forked.Load() }

// WhileForked runs a task during which the fork cannot end. It fails on a host that is not forked.
func (s *Syncer) WhileForked(task func() error) error {
	s.forking.Lock()
	defer s.forking.Unlock()
	if !s.Forked() {
		return errNotForked
	}
	return task()
}

func (s *Syncer) applyFork(forked bool) {
	s.Follower.Hold.Set(forked || s.Every != 0)
	s.isolate(forked)
}

// isolate keeps this host's work here, or lets it go.
func (s *Syncer) isolate(forked bool) {
	s.forked.Store(forked)
	if forked {
		s.Uploader.Pause(ErrForked)
	} else {
		s.Uploader.Pause(nil)
	}
}

func (s *Syncer) setFork(forked bool) error {
	err := s.Store.SetFlag(settingForked, forked)
	if err == nil {
		err = s.Store.Sync()
	}
	if err == nil {
		s.applyFork(forked)
	}
	return err
}

// Fork isolates this host until Merge: it sees no one's changes, and no one sees
// its own. It starts from a snapshot, or with no name from what it shows, after
// a sync if the home is in reach.
func (s *Syncer) Fork(ctx context.Context, snapshot string) error {
	s.forking.Lock()
	defer s.forking.Unlock()
	if s.Forked() {
		return errors.New("this host is forked already; run cfs merge first")
	} else if s.Snapshot != "" {
		return errors.New("a snapshot's mount cannot be forked; mount the volume, and run cfs fork NAME")
	}
	if snapshot != "" || s.Link.State().Connected {
		if err := s.Sync(ctx); err != nil {
			return err
		}
	}
	if snapshot == "" {
		return s.setFork(true)
	}
	top, err := s.Lister.Snapshot(ctx, snapshot)
	if err != nil {
		return err
	} else if err := s.setFork(true); err != nil {
		return err
	}
	if err := s.awaitLog(ctx, s.Follower.Hold.MoveTo(top.ID.Era().Seq())); err != nil {
		return errors.Join(err, s.setFork(false))
	}
	s.Home.KeepBase(ctx)
	return s.Tree.Drain(ctx)
}

// Merge ends a fork, and syncs. Where both sides changed a file, both versions are kept.
// Where names go first, it ends as Refresh does once they are committed without a conflict.
func (s *Syncer) Merge(ctx context.Context) error {
	return s.WhileForked(func() error { return s.merge(ctx) })
}

func (s *Syncer) merge(ctx context.Context) error {
	if !s.Link.State().Connected {
		if err := s.Probe(ctx); err != nil {
			return err
		}
	}
	if s.Steward.Policy() == volume.Shared {
		if err := s.setFork(false); err != nil {
			return err
		}
		return s.Sync(ctx)
	}
	// The sync before the first commit makes this durable too.
	if err := s.Store.SetFlag(settingForked, false); err != nil {
		return err
	}
	// The log stays paused for now, or the answers could queue behind it.
	conflicted, reached, attempts := s.Uploader.Conflicts.Load(), s.Uploader.Reached.Load(), s.Link.State().Attempts
	s.isolate(false)
	err := s.SendSound(ctx)
	s.applyFork(false)
	switch {
	case err != nil:
		return err
	case s.Uploader.Conflicts.Load() != conflicted:
		return s.AwaitHead(ctx)
	case s.Uploader.Reached.Load() == reached:
		return s.Refresh(ctx)
	}
	return s.promise(ctx, s.Uploader.Reached.Load(), attempts)
}
