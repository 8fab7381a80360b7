package venus

import (
	"errors"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// ErrDenied is the kind of error for what the server does not let the user do.
var ErrDenied = remote.ErrDenied

// Right returns the user's right to the volume, as the server last gave it.
func (v *Venus) Right() access.Right { return v.view.Right() }

// mayOpen needs the view's lock. What this host has written stays readable, so that it can be saved.
func (t *Tree) mayOpen(h *handle, write bool) error {
	if write {
		if err := t.view.CheckWritable(); err != nil {
			return err
		}
	}
	switch right, withheld := t.view.Right(), volume.Withheld(h.content); {
	case right < access.MayRead && (withheld || len(t.view.Queue().About(h.id)) == 0 && !t.files.steward.Golden.Lists(h.content)):
		return syscall.EACCES
	case withheld:
		// The record came in a moment of lesser rights. A new connection mends that.
		if !t.view.Withheld() && t.view.SetWithheld(true) == nil {
			go t.files.link.Renew()
		}
		return syscall.EACCES
	}
	return nil
}

// refused reports whether a problem lasts until the server's administrator acts.
func refused(problem error) bool {
	return errors.Is(problem, remote.ErrDenied) || errors.Is(problem, remote.ErrFull)
}

// patienceWith is short for a refusal, since the next attempt shows whether that still holds.
func patienceWith(problem error, usual time.Duration) time.Duration {
	if refused(problem) {
		return min(usual, 3*time.Second)
	}
	return usual
}

// holdsOnlyCopies reports whether the cache has work that the home lacks.
func (v *Venus) holdsOnlyCopies() bool {
	golden, _ := v.golden.Count()
	v.view.Lock()
	defer v.view.Unlock()
	return golden+v.view.Queue().Len() > 0
}
