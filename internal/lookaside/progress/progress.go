// Package progress lets a source that is slow but moving say so, through the
// context of the call, to the watchdog that would take it for hung.
package progress

import "context"

type key struct{}

// With returns a context in which Made calls alive.
func With(ctx context.Context, alive func()) context.Context {
	return context.WithValue(ctx, key{}, alive)
}

// Made says that the call has moved on.
func Made(ctx context.Context) {
	if alive, _ := ctx.Value(key{}).(func()); alive != nil {
		alive()
	}
}
