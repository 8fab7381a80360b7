// Package control declares what another process can ask of a mount's daemon. Each call is declared
// once, with its answer, and is then a function that takes a *client.Control:
//
//	status, err := control.Status(ctx, mount)
//
// Paths are within the volume, and devices are absolute. Package venus says what each call does.
// A newer cfs may meet an older daemon, so a call's name and the names of its fields stay as they are.
package control

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/control/socket"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/venus"
)

// Calls has the answers, for a daemon to offer.
var Calls = socket.Table[*venus.Venus]{}

// The link and pending work.
var (
	Status = statusAfter("status", func(*venus.Venus, context.Context) error { return nil })
	// Sync gives up after a timeout, unless that is zero.
	Sync      = statusAfterCall("sync", syncWithin)
	Link      = statusAfterCall("link", changeLink)
	SetStrong = socket.NewAction(Calls, "strong", func(v *venus.Venus, _ context.Context, strong bool) error {
		return v.Tree().SetStrong(strong)
	})
	Checkpoint = socket.NewStream(Calls, "checkpoint", checkpoint)
	Check      = socket.NewStream(Calls, "check", (*venus.Venus).Check)
)

// The queues.
var (
	Transfers      = socket.NewQuery(Calls, "transfers", (*venus.Venus).Transfers)
	PauseTransfers = socket.NewAction(Calls, "transfers pause", (*venus.Venus).PauseTransfers)
	TransferFirst  = socket.NewAction(Calls, "transfers first", (*venus.Venus).TransferFirst)
	Limit          = socket.NewCall(Calls, "limit", (*venus.Venus).Limit)
)

// Conflicts.
var (
	Conflicts = socket.NewQuery(Calls, "conflicts", (*venus.Venus).Conflicts)
	Repair    = socket.NewCall(Calls, "repair",
		func(v *venus.Venus, ctx context.Context, c Choice) (api.Conflict, error) {
			return v.Repair(ctx, c.Path, c.Keep)
		})
	ReadConflict = socket.NewCall(Calls, "read-conflict", (*venus.Venus).ReadConflict)
	RepairWith   = socket.NewCall(Calls, "repair-with", (*venus.Venus).RepairWith)
	RepairAll    = socket.NewCall(Calls, "repair-all",
		func(v *venus.Venus, ctx context.Context, c Choice) (api.Repairs, error) {
			return v.RepairAll(ctx, c.Path, c.Keep)
		})
)

// The cache and its sources.
var (
	// Hoard makes the change, if there is one, and returns all the rules.
	Hoard        = socket.NewCall(Calls, "hoard", changeHoard)
	MeasureHoard = socket.NewCall(Calls, "hoard size", (*venus.Venus).MeasureHoard)
	// WalkHoard fetches what is missing if its argument is true, and else only verifies.
	WalkHoard = socket.NewCall(Calls, "walk", walkHoard)
	ListCache = socket.NewStream(Calls, "listcache", (*venus.Venus).ListCache)
	Evict     = socket.NewAction(Calls, "evict", (*venus.Venus).Evict)
	// ChangeSources makes every change that it can, in order, and fails with the first that failed.
	ChangeSources = socket.NewCall(Calls, "sources", changeSources)
	Peers         = socket.NewQuery(Calls, "peers", func(v *venus.Venus, _ context.Context) (peer.Report, error) {
		return v.Peers()
	})
)

// The past, and forks.
var (
	Snapshots       = socket.NewQuery(Calls, "snapshots", (*venus.Venus).Snapshots)
	CreateSnapshot  = socket.NewCall(Calls, "snapshot create", (*venus.Venus).CreateSnapshot)
	DeleteSnapshot  = socket.NewAction(Calls, "snapshot delete", (*venus.Venus).DeleteSnapshot)
	RestoreSnapshot = socket.NewCall(Calls, "snapshot restore", (*venus.Venus).RestoreSnapshot)
	Versions        = socket.NewCall(Calls, "versions",
		func(v *venus.Venus, ctx context.Context, q VersionQuery) ([]api.Version, error) {
			return v.Versions(ctx, q.Path, q.Most)
		})
	// Refresh waits for the changed names if its argument is true.
	Refresh = statusAfterCall("refresh", refresh)
	Fork    = statusAfterCall("fork", (*venus.Venus).Fork)
	Merge   = statusAfter("merge", (*venus.Venus).Merge)
	Clashes = socket.NewQuery(Calls, "clashes", (*venus.Venus).Clashes)
)

// Golden copies.
var (
	Keepers  = socket.NewQuery(Calls, "host list", (*venus.Venus).Keepers)
	TakeFrom = statusAfterCall("host take", (*venus.Venus).TakeFrom)
	Retire   = statusAfter("host retire", (*venus.Venus).Retire)
	GiveUp   = socket.NewCall(Calls, "host lost",
		func(v *venus.Venus, ctx context.Context, l LostHost) (api.Loss, error) {
			return v.GiveUp(ctx, l.Host, l.DryRun)
		})
)

// The VA.
var (
	AttachVA     = statusAfterCall("va attach", (*venus.Venus).AttachVA)
	ConnectVA    = statusAfterCall("va connect", (*venus.Venus).ConnectVA)
	DisconnectVA = statusAfter("va disconnect", (*venus.Venus).DisconnectVA)
	ReplayVA     = statusAfter("va replay", (*venus.Venus).ReplayVA)
	RebuildVA    = statusAfterCall("va rebuild", func(v *venus.Venus, ctx context.Context, r Rebuild) error {
		return v.RebuildVA(ctx, r.Device, r.Size, r.Force)
	})
	AddVAHost = statusAfterCall("va add-host", func(v *venus.Venus, ctx context.Context, h VAHost) error {
		return v.AddVAHost(ctx, h.Name, h.Force)
	})
	RemoveVAHost = statusAfterCall("va remove-host", func(v *venus.Venus, ctx context.Context, h VAHost) error {
		return v.RemoveVAHost(ctx, h.Name, h.Force)
	})
)

// What cfs carry and cfs vm need beyond the file system.
var (
	Identity = socket.NewQuery(Calls, "identity", func(v *venus.Venus, _ context.Context) (string, error) {
		return v.Identity(), nil
	})
	PathOf = socket.NewCall(Calls, "pathof", func(v *venus.Venus, _ context.Context, inode uint64) (string, error) {
		return v.Tree().PathOf(inode)
	})
	Deliver = socket.NewCall(Calls, "deliver", func(v *venus.Venus, ctx context.Context, d api.Delivery) (bool, error) {
		return v.Tree().Deliver(ctx, d)
	})
	Claim     = socket.NewCall(Calls, "claim", (*venus.Venus).Claim)
	Content   = socket.NewCall(Calls, "content", (*venus.Venus).Content)
	Blocks    = socket.NewCall(Calls, "blocks", (*venus.Venus).Blocks)
	ReadBlock = socket.NewCall(Calls, "readblock", (*venus.Venus).ReadBlock)
	ReadOrder = socket.NewCall(Calls, "readorder", func(v *venus.Venus, ctx context.Context, paths []string) ([]api.Extent, error) {
		return v.Tree().ReadOrder(ctx, paths)
	})
	Prefetch = socket.NewAction(Calls, "prefetch", (*venus.Venus).Prefetch)
)

// statusAfterCall declares a call whose reply is the status once act has returned, even with an error.
func statusAfterCall[A any](
	name string, act func(*venus.Venus, context.Context, A) error,
) socket.Call[A, api.Status] {
	return socket.NewCall(Calls, name, func(v *venus.Venus, ctx context.Context, arg A) (api.Status, error) {
		err := act(v, ctx, arg)
		return v.Status(), err
	})
}

// statusAfter is statusAfterCall with no argument.
func statusAfter(name string, act func(*venus.Venus, context.Context) error) socket.Query[api.Status] {
	return socket.NewQuery(Calls, name, func(v *venus.Venus, ctx context.Context) (api.Status, error) {
		err := act(v, ctx)
		return v.Status(), err
	})
}
