package vm

import (
	"context"
	"errors"
)

// Suspend returns once the guest is safe on this host; the upload goes on. If
// the guest is not running, it keeps what a crash has left, and gives up the checkout.
func (v *VM) Suspend(ctx context.Context) (Saved, error) {
	for {
		if r, err := v.host.ask(ctx, askSuspend); !errors.Is(err, errNotRunning) {
			return r.Saved, err
		}
		if saved, err := v.tidy(ctx); !errors.Is(err, errRunning) {
			return saved, explain(v.Dir, err)
		}
	}
}

func (v *VM) tidy(ctx context.Context) (Saved, error) {
	lock, err := v.host.lock(ctx)
	if err != nil {
		return Saved{}, err
	}
	defer func() { _ = lock.Close() }()
	saved, err := v.leave(ctx)
	if err != nil || saved.Event != "" {
		return saved, err
	}
	held, err := v.checkout()
	if held != nil {
		err = HeldError{*held}
	}
	return saved, err
}

// Rollback makes a copy of an earlier version the current one, and returns its
// label. No version is removed.
func (v *VM) Rollback(ctx context.Context, label string) (_ string, err error) {
	defer func() { err = explain(v.Dir, err) }()
	lock, err := v.host.lock(ctx)
	if errors.Is(err, errRunning) {
		return "", errors.New("it is running on this host; run cfs vm suspend first")
	} else if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	// The label is read as the user saw it, before a crash's version may take its number.
	all, err := v.versions()
	if err != nil {
		return "", err
	}
	n, err := all.find(label)
	if err != nil {
		return "", err
	}
	if _, _, err := v.acquire(ctx, false); err != nil {
		return "", err
	}
	copied := v.copyBack(ctx, n)
	saved, err := v.leave(ctx)
	if copied != nil {
		return "", copied
	}
	return saved.Version, err
}

// copyBack makes a sealed working copy of a version.
func (v *VM) copyBack(ctx context.Context, n version) error {
	all, err := v.versions()
	if err != nil {
		return err
	}
	old, err := v.readManifest(n.file(manifestFile))
	if err != nil {
		return err
	}
	if err := v.copyVersion(ctx, n, old); err != nil {
		return err
	}
	_ = v.files.clone(ctx, n.file(orderFile), v.work(orderFile)) // it is a hint, and may be missing
	m := v.next(RolledBack, n.name, len(all))
	m.Guest = old.Guest
	return v.seal(ctx, m)
}
