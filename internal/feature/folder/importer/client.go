package importer

import (
	"context"
	"fmt"
	"os"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A Client imports into a volume of a running server.
type Client struct {
	Options
	Server grpc.ClientConnInterface
	Volume string
}

// Run is as Job.Run.
func (c Client) Run(ctx context.Context, folder string) (Result, error) {
	volumes := pb.NewVolumesClient(c.Server)
	hello, err := volumes.Hello(ctx, &pb.HelloRequest{Volume: c.Volume})
	if err != nil {
		return Result{}, err
	}
	if right := rpc.Right(hello.Right); right < rpc.MayWrite {
		return Result{}, fmt.Errorf("%s may only %v the volume %q; ask its administrator for the right write",
			hello.User, right, c.Volume)
	}
	if err := os.MkdirAll(c.NotesDir, 0o700); err != nil {
		return Result{}, err
	}
	ctx = rpc.ForVolume(ctx, hello.Identity)
	job := Job{
		Options: c.Options,
		Volume:  newRemote(ctx, volumes, c.Volume, hello),
		Archive: notes.Remote{Server: pb.NewImportsClient(c.Server), Volume: c.Volume},
	}
	return job.Run(ctx, folder)
}
