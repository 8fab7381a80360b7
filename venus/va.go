package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

// AttachVA gives a server's volume a new Virtual-A, sealed with the user's key, and connects it.
func (v *Venus) AttachVA(ctx context.Context, spec VASpec) error {
	root, err := spec.root()
	switch {
	case err != nil:
		return err
	case v.va.replica != nil:
		return errors.New("this volume has its VA; to replace a lost one, run cfs va rebuild DEVICE")
	case !slices.Contains(spec.Hosts, v.options.Host):
		return fmt.Errorf("this mount's host is %q; add it to --hosts, or mount with --host NAME", v.options.Host)
	}
	visit, err := v.va.dock.Init(ctx, spec.Device, root)
	if err != nil {
		return err
	}
	return v.arrive(ctx, visit)
}

// ConnectVA returns once the mount shows the newest tree on the VA. Replay goes
// on in the background. With no device, it looks where the VA was before.
func (v *Venus) ConnectVA(ctx context.Context, device string) error {
	visit, err := v.va.dock.Connect(ctx, device, dock.Asked, 0)
	if err != nil {
		return err
	}
	return v.arrive(ctx, visit)
}

// DisconnectVA records all that this host has and that fits, writes a
// checkpoint, and lets go of the VA. It does nothing if the VA is away.
// VAStatus.Unrecorded and VAStatus.Unshared then say what has stayed behind.
func (v *Venus) DisconnectVA(ctx context.Context) error {
	visit, err := v.va.dock.VisitOrLeave(ctx)
	if errors.Is(err, dock.ErrNone) {
		return err
	} else if err != nil {
		return nil
	}
	if v.va.replica == nil {
		err = v.tree.files.publishAll()
	} else {
		_, err = v.sendAll(ctx, func(ctx context.Context, sent func() bool) error {
			return v.during(ctx, visit, func() bool { return sent() || v.uploader.Problem() != nil || v.link.State().Forced })
		})
	}
	if err == nil {
		err = visit.Flush(ctx)
	}
	if err == nil {
		err = v.va.dock.Disconnect(visit)
	}
	if err != nil || v.va.replica == nil {
		return err
	}
	// Names that only the VA had go with it.
	if err := v.view.Moved.Until(ctx, func() bool { return v.position().Seq <= v.va.replica.Shown().Seq }); err != nil {
		return err
	}
	if err := v.link.Changed.Until(ctx, func() bool { return !v.link.State().Connected || v.vaConnected() }); err != nil {
		return err
	}
	return v.tree.handles.drain(ctx)
}

func (v *Venus) vaConnected() bool {
	_, err := v.va.dock.Visit()
	return err == nil
}

// ReplayVA returns once this host has all that the VA has for it, and the VA
// knows that and has been cleaned.
func (v *Venus) ReplayVA(ctx context.Context) error {
	visit, err := v.va.dock.Visit()
	if err != nil {
		return err
	}
	return v.replay(ctx, visit)
}

func (v *Venus) replay(ctx context.Context, visit *dock.Visit) error {
	if err := v.arrive(ctx, visit); err != nil {
		return err
	} else if err := visit.Replay(ctx); err != nil {
		return err
	}
	stalled, _ := visit.Stalls()
	return cmp.Or(v.arrive(ctx, visit), stalled)
}

// RebuildVA adds what this host has to a VA that replaces a lost one. The first
// host of the tour makes it, with the old one's size unless another is given.
// Unless forced, it will not merge two copies of a VA at the cost of a snapshot.
func (v *Venus) RebuildVA(ctx context.Context, device string, size int64, force bool) error {
	if r := v.va.replica; r != nil && force {
		r.DropSnapshots.Store(true)
		defer r.DropSnapshots.Store(false)
	}
	if last := v.va.dock.Ledger.Root(); last != nil {
		size = cmp.Or(size, last.Size)
	}
	visit, err := v.va.dock.Connect(ctx, device, dock.Rebuild, size)
	if err != nil {
		return err
	}
	return v.replay(ctx, visit)
}

// AddVAHost makes a name that of a host with nothing yet, new or emptied. The
// other hosts send it the volume as the VA's room allows. Unless forced, it
// will not give up on a host that has the only copy of something.
func (v *Venus) AddVAHost(ctx context.Context, name string, force bool) error {
	if v.va.replica != nil {
		return v.changeHost(name, force, func(root *va.Root) error { return root.AddHost(name) })
	} else if err := v.ReplayVA(ctx); err != nil {
		return err
	}
	return v.changeHost(name, force, func(root *va.Root) error {
		return cmp.Or(root.AddHost(name), relay.StartOver(root, v.va.dock.Ledger.Holdings().Has))
	})
}

// RemoveVAHost frees what waited for a host. Force is as for AddVAHost.
func (v *Venus) RemoveVAHost(ctx context.Context, name string, force bool) error {
	if err := v.changeHost(name, force, func(root *va.Root) error {
		if h := root.Host(name); h == nil || h.Standing == va.Removed {
			return fmt.Errorf("the VA has no host %q; cfs va status lists them", name)
		}
		root.SetHost(va.Host{Name: name, Standing: va.Removed, Since: root.Turn})
		return nil
	}); err != nil {
		return err
	}
	visit, err := v.va.dock.Visit()
	if err == nil {
		_, err = visit.MakeRoom(ctx)
	}
	return err
}

func (v *Venus) changeHost(name string, force bool, change func(*va.Root) error) error {
	visit, err := v.va.dock.Visit()
	if err != nil {
		return err
	} else if name == v.options.Host {
		return fmt.Errorf("%q is this host; run that on another", name)
	}
	defer v.uploader.Retry()
	return visit.Change(func(e *va.Edit) error {
		e.Root.Host(v.options.Host).Has = v.va.dock.Ledger.Holdings().Has
		if h := e.Root.Host(name); h != nil && !force && v.mayHaveOnlyCopy(e.Root, h) {
			return fmt.Errorf("%q may have the only copy of some of the volume; "+
				"take the VA there first, or if it is lost, add --force", name)
		}
		return change(e.Root)
	})
}

func (v *Venus) mayHaveOnlyCopy(root *va.Root, h *va.Host) bool {
	if h.Unrecorded.Changes > 0 {
		return true
	}
	return v.va.replica != nil && (h.Standing == va.Awaited || len(unshared(root, h.Name)) > 0)
}
