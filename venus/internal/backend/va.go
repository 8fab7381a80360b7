package backend

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
)

// A virtualA is what both backends do with a VA.
type virtualA struct {
	*Parts
	dock *dock.Dock
	// holdsOnlyCopy reports whether a host with no unrecorded work may still have the only copy of something.
	holdsOnlyCopy func(*va.Root, *va.Host) bool
	// owed counts the pending work that the VA has without all its content.
	owed func() va.Backlog
}

func newVirtualA(p *Parts, key *va.Key, usual string) (*virtualA, error) {
	ledger, err := dock.OpenLedger(p.Store)
	a := &virtualA{Parts: p, holdsOnlyCopy: func(*va.Root, *va.Host) bool { return false }}
	a.owed = func() va.Backlog { return va.Backlog{} }
	a.dock = &dock.Dock{
		Ledger: ledger, Devices: p.Devices, Key: key, Host: p.Author.Host, CacheDir: p.CacheDir,
		Unrecorded: a.unrecorded, Usual: usual, Logger: p.Logger, Start: p.Start,
	}
	return a, err
}

// hasReplica reports whether the cache is that of a volume with no server.
func (a *virtualA) hasReplica() bool {
	root := a.dock.Ledger.Root()
	return root != nil && root.Top != nil
}

func (a *virtualA) Dock() *dock.Dock { return a.dock }

func (a *virtualA) WatchVA(ctx context.Context) {
	a.Start(a.dock.Run)
	var last *dock.Visit
	_ = a.dock.Changed.Until(ctx, func() bool {
		visit, _ := a.dock.Visit()
		if visit != last && visit != nil {
			last = visit
			a.Syncer.Home.Show(ctx, visit)
		} else if a.hasReplica() {
			// The link then says why the VA is away.
			a.Link.Retry()
		}
		return false
	})
}

func (a *virtualA) ConnectVA(ctx context.Context, device string) error {
	visit, err := a.dock.Connect(ctx, device, dock.Asked, 0)
	if err != nil {
		return err
	}
	return a.Syncer.Arrive(ctx, visit)
}

// eject lets go of the VA once send has given it this host's work, and reports whether there was one to let go of.
func (a *virtualA) eject(ctx context.Context, send func(*dock.Visit) error) (ejected bool, err error) {
	visit, err := a.dock.VisitOrLeave(ctx)
	if errors.Is(err, dock.ErrNone) {
		return false, err
	} else if err != nil {
		return false, nil
	}
	if err := send(visit); err != nil {
		return false, err
	}
	if err := visit.Flush(ctx); err != nil {
		return false, err
	}
	err = a.dock.Disconnect(visit)
	return err == nil, err
}

func (a *virtualA) ReplayVA(ctx context.Context) error {
	visit, err := a.dock.Visit()
	if err != nil {
		return err
	}
	return a.replay(ctx, visit)
}

func (a *virtualA) replay(ctx context.Context, visit *dock.Visit) error {
	if err := a.Syncer.Arrive(ctx, visit); err != nil {
		return err
	} else if err := visit.Replay(ctx); err != nil {
		return err
	}
	stalled, _ := visit.Stalls()
	return cmp.Or(a.Syncer.Arrive(ctx, visit), stalled)
}

func (a *virtualA) RebuildVA(ctx context.Context, device string, size int64, _ bool) error {
	if last := a.dock.Ledger.Root(); last != nil {
		size = cmp.Or(size, last.Size)
	}
	visit, err := a.dock.Connect(ctx, device, dock.Rebuild, size)
	if err != nil {
		return err
	}
	return a.replay(ctx, visit)
}

func (a *virtualA) RemoveVAHost(ctx context.Context, name string, force bool) error {
	if err := a.changeHost(name, force, func(root *va.Root) error {
		if h := root.Host(name); h == nil || h.Standing == va.Removed {
			return fmt.Errorf("the VA has no host %q; cfs va status lists them", name)
		}
		root.SetHost(va.Host{Name: name, Standing: va.Removed, Since: root.Turn})
		return nil
	}); err != nil {
		return err
	}
	visit, err := a.dock.Visit()
	if err == nil {
		_, err = visit.MakeRoom(ctx)
	}
	return err
}

func (a *virtualA) changeHost(name string, force bool, change func(*va.Root) error) error {
	visit, err := a.dock.Visit()
	if err != nil {
		return err
	} else if name == a.Author.Host {
		return fmt.Errorf("%q is this host; run that on another", name)
	}
	defer a.Uploader.Retry()
	return visit.Change(func(e *va.Edit) error {
		e.Root.Host(a.Author.Host).Has = a.dock.Ledger.Holdings().Has
		if h := e.Root.Host(name); h != nil && !force && (h.Unrecorded.Changes > 0 || a.holdsOnlyCopy(e.Root, h)) {
			return fmt.Errorf("%q may have the only copy of some of the volume; "+
				"take the VA there first, or if it is lost, add --force", name)
		}
		return change(e.Root)
	})
}
