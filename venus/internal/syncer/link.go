package syncer

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/net/remote"
)

func (s *Syncer) hello(ctx context.Context) (greeting remote.Greeting, err error) {
	err = s.Link.Do(ctx, func(home remote.Home) (err error) {
		greeting, err = home.Hello(ctx)
		return err
	})
	return greeting, err
}

// Disconnect works from the cache alone until Reconnect.
func (s *Syncer) Disconnect() { s.Link.Force(true) }

// Reconnect ends a Disconnect, and then does as Probe.
func (s *Syncer) Reconnect(ctx context.Context) error {
	s.Link.Force(false)
	return s.Probe(ctx)
}

// Probe tries the home now, and says why it cannot be reached, if so.
func (s *Syncer) Probe(ctx context.Context) error {
	// An attempt under way may have begun before the link came back.
	goal := s.Link.State().Failures + 2
	for {
		changed := s.Link.Changed.Next()
		switch state := s.Link.State(); {
		case state.Connected:
			// The connection may have died unnoticed.
			if _, err := s.hello(ctx); !errors.Is(err, remote.ErrOffline) || state.Failures >= goal {
				return err
			}
			continue
		case state.Forced || state.Failures >= goal:
			return state.Problem
		}
		s.Link.Retry()
		select {
		case <-changed:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
