package venus_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus"
)

func check(err error) {
	if err != nil {
		panic(err)
	}
}

// A program can use a volume with no mount, and offline too.
func Example() {
	ctx := context.Background()
	dir, err := os.MkdirTemp("", "example")
	check(err)
	defer func() { _ = os.RemoveAll(dir) }()
	home, err := server.Open(filepath.Join(dir, "data"), server.Options{})
	check(err)
	defer func() { _ = home.Close() }()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	go func() { _ = home.Serve(l) }()
	key, err := rpc.LoadKey(home.AdminKeyPath())
	check(err)

	v, err := venus.Open(ctx, venus.Options{Address: l.Addr().String(), Volume: "main", Key: key, CacheDir: filepath.Join(dir, "cache")})
	check(err)
	defer func() { _ = v.Close() }()
	tree := v.Tree()
	// A folder can be changed offline once its names are cached.
	_, err = tree.List(ctx, venus.RootHandle)
	check(err)

	v.Disconnect()
	file, err := tree.Create(venus.RootHandle, "notes.txt", venus.Spec{Mode: 0o644})
	check(err)
	check(errors.Join(tree.Write(ctx, file.Handle, []byte("hello"), 0), tree.Flush(ctx, file.Handle), tree.Release(file.Handle, true)))
	fmt.Println("pending:", v.Status().Pending)

	check(errors.Join(v.Reconnect(ctx), v.Sync(ctx)))
	fmt.Println("pending:", v.Status().Pending)
	// Output:
	// pending: 1
	// pending: 0
}
