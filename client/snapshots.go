package client

import (
	"context"

	"github.com/caravanfs/caravanfs/client/internal/socket"
	"github.com/caravanfs/caravanfs/venus"
)

const (
	methodSnapshots       socket.Method[nothing, []venus.Snapshot]     = "snapshots"
	methodCreateSnapshot  socket.Method[string, venus.Snapshot]        = "snapshot create"
	methodDeleteSnapshot  socket.Method[string, nothing]               = "snapshot delete"
	methodRestoreSnapshot socket.Method[string, venus.Snapshot]        = "snapshot restore"
	methodVersions        socket.Method[versionQuery, []venus.Version] = "versions"
	methodRefresh         socket.Method[bool, venus.Status]            = "refresh"
	methodFork            socket.Method[string, venus.Status]          = "fork"
	methodMerge           socket.Method[nothing, venus.Status]         = "merge"
	methodClashes         socket.Method[nothing, []venus.Clash]        = "clashes"
)

type versionQuery struct {
	Path string
	Most int
}

func (d *daemon) registerSnapshots(s *socket.Server) {
	v := d.venus
	methodSnapshots.Handle(s, func(ctx context.Context, _ nothing) ([]venus.Snapshot, error) { return v.Snapshots(ctx) })
	methodCreateSnapshot.Handle(s, v.CreateSnapshot)
	methodDeleteSnapshot.Handle(s, func(ctx context.Context, name string) (nothing, error) { return false, v.DeleteSnapshot(ctx, name) })
	methodRestoreSnapshot.Handle(s, v.RestoreSnapshot)
	methodVersions.Handle(s, func(ctx context.Context, q versionQuery) ([]venus.Version, error) {
		return v.Versions(ctx, q.Path, q.Most)
	})
	methodClashes.Handle(s, func(ctx context.Context, _ nothing) ([]venus.Clash, error) { return v.Clashes(ctx) })
	thenStatus(s, v, methodRefresh, func(ctx context.Context, wait bool) error {
		if wait {
			return v.CatchUp(ctx)
		}
		return v.Refresh(ctx)
	})
	thenStatus(s, v, methodFork, v.Fork)
	thenStatus(s, v, methodMerge, func(ctx context.Context, _ nothing) error { return v.Merge(ctx) })
}

// Snapshots is venus.Venus.Snapshots.
func (c *Control) Snapshots(ctx context.Context) ([]venus.Snapshot, error) {
	snapshots, err := ask(ctx, c, methodSnapshots, false)
	return listed(snapshots), err
}

// CreateSnapshot is venus.Venus.CreateSnapshot.
func (c *Control) CreateSnapshot(ctx context.Context, name string) (venus.Snapshot, error) {
	return ask(ctx, c, methodCreateSnapshot, name)
}

// DeleteSnapshot is venus.Venus.DeleteSnapshot.
func (c *Control) DeleteSnapshot(ctx context.Context, name string) error {
	_, err := ask(ctx, c, methodDeleteSnapshot, name)
	return err
}

// RestoreSnapshot is venus.Venus.RestoreSnapshot.
func (c *Control) RestoreSnapshot(ctx context.Context, name string) (before venus.Snapshot, err error) {
	return ask(ctx, c, methodRestoreSnapshot, name)
}

// Versions is venus.Venus.Versions.
func (c *Control) Versions(ctx context.Context, path string, most int) ([]venus.Version, error) {
	versions, err := ask(ctx, c, methodVersions, versionQuery{path, most})
	return listed(versions), err
}

// Refresh is venus.Venus.Refresh.
func (c *Control) Refresh(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodRefresh, false)
}

// CatchUp is venus.Venus.CatchUp.
func (c *Control) CatchUp(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodRefresh, true)
}

// Fork is venus.Venus.Fork.
func (c *Control) Fork(ctx context.Context, snapshot string) (venus.Status, error) {
	return status(ctx, c, methodFork, snapshot)
}

// Merge is venus.Venus.Merge.
func (c *Control) Merge(ctx context.Context) (venus.Status, error) {
	return status(ctx, c, methodMerge, false)
}

// Clashes is venus.Venus.Clashes.
func (c *Control) Clashes(ctx context.Context) ([]venus.Clash, error) {
	clashes, err := ask(ctx, c, methodClashes, false)
	return listed(clashes), err
}
