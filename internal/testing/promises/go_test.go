//go:build linux

package promises

import (
	"context"
	"net"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/device"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus"
)

// The compiler holds the promise of Go names. These functions never run: they use each name that
// docs/reference/go.md lists, with its type, and so stop compiling when one goes or changes.

// is compiles only if its arguments are of type T.
func is[T any](...T) {}

func _() {
	mount, inside, err := client.Find("")
	is[string](inside)
	is[error](err)
	is[func(context.Context, time.Duration) (api.Status, error)](mount.Sync)
}

func _(built *index.Index, report index.Report, entry index.Entry) {
	is[func(context.Context, string, index.Options) (index.Report, error)](index.Build)
	is[func(string) (*index.Index, error)](index.Load)
	is[func() int](built.Len)
	is[func(int) index.Entry](built.Entry)
	is[[]index.Entry](index.Options{}.Known)
	is[string](report.Index, entry.Path, entry.Origin)
	is[int64](entry.Size, entry.Offset)
	is[time.Time](entry.ModTime)
	is[[32]byte](entry.Digest, entry.Chunks[0])
	is[[20]byte](entry.SHA1)
}

func _() {
	set := lookaside.NewSet(lookaside.Options{StateDir: "", Open: device.Open})
	is[func(context.Context, string) error](set.Include)
	is[func() error](set.Close)
	source := set.List()[0]
	is[string](source.Kind, string(source.State))
	is[int64](source.Entries)
}

func _(key *rpc.Key) {
	is[func(string) (string, error)](rpc.ParseAddress)
	is[func(string) (*rpc.Key, error)](rpc.LoadKey)
	is[func(context.Context) (string, error)]((&rpc.Dialer{Address: "", Key: key}).Login)
}

func _(s *server.Server) {
	is[func(string, server.Options) (*server.Server, error)](server.Open)
	is[func(net.Listener) error](s.Serve)
	is[func() string](s.AdminKeyPath)
	is[func() error](s.Close)
}

func _(ctx context.Context, key *rpc.Key) {
	v, err := venus.Open(ctx, venus.Options{Address: "", Volume: "", Key: key, CacheDir: ""})
	is[error](err)
	is[func() error](v.Close)
	is[func()](v.Disconnect)
	is[func(context.Context) error](v.Reconnect, v.Sync)
	is[int](v.Status().Pending, v.Status().Conflicts)

	tree := v.Tree()
	_, err = tree.List(ctx, venus.RootHandle)
	is[error](err)
	file, err := tree.Create(venus.RootHandle, "", venus.Spec{Mode: 0o644})
	is[error](err)
	is[venus.Handle](file.Handle)
	is[func(context.Context, venus.Handle, []byte, int64) error](tree.Write)
	is[func(context.Context, venus.Handle) error](tree.Flush)
	is[func(venus.Handle, bool) error](tree.Release)
}
