package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// Sync returns once the home has everything that was written on this host, open
// files included, and this host has caught up with the home. On a stationary
// volume the home gets only the names. With a deadline
// on ctx it keeps trying until then; without one it gives up once the home has
// been out of reach, or has failed to take the work, for as long as a dead link takes to show.
func (v *Venus) Sync(ctx context.Context) error {
	if v.forked() {
		return errors.Join(errForked, v.store.Sync())
	}
	unsent, err := v.sendAll(ctx, v.await)
	if err == nil {
		err = v.catchUp(ctx)
	}
	if err == nil {
		err = v.awaitGolden(ctx)
	}
	if visit, away := v.va.dock.Visit(); err == nil && v.va.replica != nil {
		if err = away; away == nil {
			err = visit.Flush(ctx)
		}
	}
	if lost := v.lostChanges(); len(lost) > 0 && unsent == nil {
		unsent = fmt.Errorf("%s: the change was damaged in the cache, and is lost; cfs check --repair dismisses this", lost[0])
	}
	return cmp.Or(err, unsent)
}

// sendSound is sendAll for a caller that needs all of the work to go.
func (v *Venus) sendSound(ctx context.Context) error {
	unsent, err := v.sendAll(ctx, v.await)
	return cmp.Or(err, unsent)
}

// awaitGolden waits until the home has the golden copies, unless they are meant to stay here.
func (v *Venus) awaitGolden(ctx context.Context) error {
	var moving, damaged int
	err := v.await(ctx, func() bool {
		moving, damaged = v.steward.Undelivered()
		return moving == 0
	})
	if err == nil && damaged > 0 {
		return fmt.Errorf("the only copies of %d files are damaged in the cache and cannot be uploaded; run cfs check", damaged)
	}
	return err
}

// sendAll publishes open files, and uses await to wait until the home has all
// work so far. It also says why some change of this host's cannot go, if so.
func (v *Venus) sendAll(ctx context.Context, await func(context.Context, func() bool) error) (unsent, err error) {
	if err := v.tree.files.publishAll(); err != nil {
		return nil, err
	}
	if err := v.store.Sync(); err != nil {
		return nil, err
	}
	defer v.uploader.Hurry()()
	v.link.Retry()
	v.uploader.Retry()
	v.uploader.SeekAgain()
	v.view.Lock()
	mark := v.view.Queue().Mark()
	v.view.Unlock()

	err = await(ctx, func() bool {
		v.view.Lock()
		defer v.view.Unlock()
		var jam error
		unsent = nil
		for e := range v.view.Queue().All() {
			if jam == nil && e.Jammed {
				jam = firstElsewhere(v.view.Queue())
			}
			switch {
			case e.Damaged:
				unsent = fmt.Errorf("%s: the change is damaged in the cache and cannot be uploaded; write the file again, or delete it", e.Path)
			case !e.Before(mark) || e.Held || e.Committed != 0:
			case !e.Jammed || jam == nil || e.Lacks && e.Elsewhere == nil:
				return false
			case v.author.wrote(e.Op.ID):
				unsent = fmt.Errorf("%s: the change rests on content that cannot be had: %w", e.Path, jam)
			}
		}
		return true
	})
	return unsent, err
}

// firstElsewhere says why content could not be had. The entry that lacks it may stand behind some that wait for it.
func firstElsewhere(queue *outbox.Queue) error {
	for e := range queue.All() {
		if e.Elsewhere != nil {
			return e.Elsewhere
		}
	}
	return nil
}

// catchUp leaves a forked host where it is.
func (v *Venus) catchUp(ctx context.Context) error {
	if v.forked() {
		return nil
	} else if v.follower.Hold.Held() {
		return v.refreshHeld(ctx)
	}
	for {
		if err := v.await(ctx, func() bool { return v.link.State().Connected }); err != nil {
			return err
		}
		greeting, err := v.hello(ctx)
		if errors.Is(err, remote.ErrOffline) {
			continue
		}
		if err == nil {
			err = v.await(ctx, func() bool { return v.position().Seq >= greeting.Head.Seq })
		}
		if err != nil {
			return err
		}
		return v.tree.handles.drain(ctx)
	}
}

func (v *Venus) refreshHeld(ctx context.Context) error {
	if visit, err := v.va.dock.Visit(); err == nil {
		if err := v.arrive(ctx, visit); err != nil {
			return err
		}
	}
	if err := v.awaitLog(ctx, v.follower.Hold.Refresh()); err != nil {
		// The tree must not move later, when no one expects it. Programs at a barrier do.
		if v.tree.barrier.Load() == nil {
			v.follower.Hold.Withdraw()
		}
		return err
	}
	return v.tree.handles.drain(ctx)
}

func (v *Venus) hello(ctx context.Context) (greeting remote.Greeting, err error) {
	err = v.link.Do(ctx, func(home remote.Home) (err error) {
		greeting, err = home.Hello(ctx)
		return err
	})
	return greeting, err
}

// await waits for done, as patiently as Sync does.
func (v *Venus) await(ctx context.Context, done func() bool) error {
	return v.awaitUnless(ctx, v.problem, done)
}

// awaitLog is await for what needs only the log, and no upload.
func (v *Venus) awaitLog(ctx context.Context, done func() bool) error {
	return v.awaitUnless(ctx, func() error { return v.names.State().Problem }, done)
}

func (v *Venus) awaitUnless(ctx context.Context, trouble func() error, done func() bool) error {
	_, patient := ctx.Deadline()
	patience := v.options.DeadAfter
	if v.va.replica != nil {
		// Just long enough to find a VA that has been plugged in.
		patience = 2 * time.Second
	}
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for lastSound := time.Now(); ; {
		moved, changed, served := v.view.Moved.Next(), v.link.Changed.Next(), v.follower.Hold.Changed.Next()
		if done() {
			return nil
		}
		problem := trouble()
		if problem == nil {
			lastSound = time.Now()
		} else if errors.Is(problem, remote.ErrDisconnected) || !patient && time.Since(lastSound) > patienceWith(problem, patience) {
			return problem
		}
		select {
		case <-moved:
		case <-changed:
		case <-served:
		case <-tick.C:
		case <-ctx.Done():
			if problem != nil {
				return problem
			}
			return context.Cause(ctx)
		}
	}
}

// problem says why work is not reaching the home, if it is not.
func (v *Venus) problem() error {
	if state := v.link.State(); !state.Connected {
		return state.Problem
	}
	return cmp.Or(v.uploader.Problem(), v.steward.Problem())
}

// Disconnect works from the cache alone until Reconnect.
func (v *Venus) Disconnect() { v.link.Force(true) }

// Reconnect ends a Disconnect, and then does as Probe.
func (v *Venus) Reconnect(ctx context.Context) error {
	v.link.Force(false)
	return v.Probe(ctx)
}

// Probe tries the home now, and says why it cannot be reached, if so.
func (v *Venus) Probe(ctx context.Context) error {
	// An attempt under way may have begun before the link came back.
	goal := v.link.State().Failures + 2
	for {
		changed := v.link.Changed.Next()
		switch state := v.link.State(); {
		case state.Connected:
			// The connection may have died unnoticed.
			if _, err := v.hello(ctx); !errors.Is(err, remote.ErrOffline) || state.Failures >= goal {
				return err
			}
			continue
		case state.Forced || state.Failures >= goal:
			return state.Problem
		}
		v.link.Retry()
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}

const settingStrong = "strong"

func settingKey(name string) []byte { return append(table.Key(table.Settings), name...) }

func (v *Venus) setting(name string) bool {
	value, _ := v.store.Get(settingKey(name))
	return string(value) == "true"
}

// SetStrong makes closing a written file wait for the home, or not. The cache remembers it.
func (v *Venus) SetStrong(strong bool) error {
	v.tree.files.strong.Store(strong)
	return v.store.Set(settingKey(settingStrong), fmt.Append(nil, strong))
}
