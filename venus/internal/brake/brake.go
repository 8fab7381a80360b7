// Package brake lets a user pause transfers while the connection stays up.
package brake

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// ErrPaused says that the brake is on.
var ErrPaused = errors.New("transfers are paused; run cfs transfers resume")

// A Brake is off at first, and safe for concurrent use.
type Brake struct {
	on      atomic.Bool
	changed wake.Signal
}

// Set puts the brake on or takes it off.
func (b *Brake) Set(on bool) {
	b.on.Store(on)
	b.changed.Raise()
}

// On reports whether transfers are paused.
func (b *Brake) On() bool { return b.on.Load() }

// Try runs work with a context that a pause ends. It returns ErrPaused if that has cut the work short.
func (b *Brake) Try(ctx context.Context, work func(context.Context) error) error {
	if b.On() {
		return ErrPaused
	}
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	go func() {
		if b.changed.Until(ctx, b.On) == nil {
			stop(ErrPaused)
		}
	}()
	err := work(ctx)
	if err != nil && errors.Is(context.Cause(ctx), ErrPaused) {
		return ErrPaused
	}
	return err
}

// Do is Try for work that is safe to repeat. It waits out each pause, and then starts the work again.
func (b *Brake) Do(ctx context.Context, work func(context.Context) error) error {
	for {
		if err := b.changed.Until(ctx, func() bool { return !b.On() }); err != nil {
			return err
		}
		if err := b.Try(ctx, work); !errors.Is(err, ErrPaused) {
			return err
		}
	}
}
