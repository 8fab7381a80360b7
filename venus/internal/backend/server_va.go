package backend

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus/internal/va/dock"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

func (s *server) Show(ctx context.Context, visit *dock.Visit) (shown func() bool) {
	if err := s.Sources.Include(ctx, sources.VA); err != nil {
		s.Logger.Warn("cannot use the VA as a source", "error", err)
	}
	bundles := visit.Root().Here.Of(va.Log)
	return func() bool {
		stalled, _ := visit.Stalls()
		return stalled != nil || len(bundles.Within(visit.Root().Here).Without(s.dock.Ledger.Holdings().Has)) == 0
	}
}

func (s *server) AttachVA(ctx context.Context, spec va.Spec) error {
	root, err := spec.Root()
	if err != nil {
		return err
	} else if !slices.Contains(spec.Hosts, s.Author.Host) {
		return fmt.Errorf("this mount's host is %q; add it to --hosts, or mount with --host NAME", s.Author.Host)
	}
	visit, err := s.dock.Init(ctx, spec.Device, root)
	if err != nil {
		return err
	}
	return s.Syncer.Arrive(ctx, visit)
}

func (s *server) DisconnectVA(ctx context.Context) error {
	_, err := s.eject(ctx, func(*dock.Visit) error { return s.Tree.SaveAll(true) })
	return err
}

func (s *server) AddVAHost(ctx context.Context, name string, force bool) error {
	if err := s.ReplayVA(ctx); err != nil {
		return err
	}
	return s.changeHost(name, force, func(root *va.Root) error {
		return cmp.Or(root.AddHost(name), relay.StartOver(root, s.dock.Ledger.Holdings().Has))
	})
}

func (s *server) Describe(mount *api.Status) {
	mount.Server, mount.Requests = s.remote.Dialer.Address, s.remote.Requests.Load()
	root := s.dock.Known()
	if root == nil {
		return
	}
	status := s.describe(root, root.Here, func(taking, giving error) error { return cmp.Or(taking, giving) })
	status.WithServer, status.OneCopy = true, api.Amount{Bytes: mount.Golden.Bytes}
	// Another host may well have delivered its unrecorded work since, so only this one's counts.
	if status.SameDisk {
		// Owed content is both pending and golden.
		_, owed := s.View.Outbox.Owed()
		status.OneCopy = status.OneCopy.Plus(api.Amount{Changes: mount.Pending, Bytes: max(0, mount.PendingBytes-owed)})
	} else {
		status.OneCopy = status.OneCopy.Plus(status.Unrecorded).Plus(api.Amount{Changes: s.View.Outbox.Summary().Owed})
	}
	mount.VA = status
}
