// Package crowd loads a server with clients that speak its protocol and have no
// cache or mount, so that thousands fit one process. It knows nothing of targets.
package crowd

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A client has a connection of its own to one volume.
type client struct {
	conn   *transport.Conn
	calls  pb.VolumesClient
	volume string
	origin *volume.Origin
	// start is the volume's head when the client came.
	start volume.Position
}

func connect(ctx context.Context, dialer *rpc.Dialer, name string) (*client, error) {
	conn, err := dialer.Dial(ctx, transport.DeadAfter)
	if err != nil {
		return nil, err
	}
	c := &client{conn: conn, calls: pb.NewVolumesClient(conn), volume: name, origin: volume.NewOrigin()}
	if c.start, err = c.head(ctx); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return c, nil
}

func (c *client) head(ctx context.Context) (volume.Position, error) {
	hello, err := c.calls.Hello(ctx, &pb.HelloRequest{Volume: c.volume})
	if err != nil {
		return volume.Position{}, err
	}
	return volume.DecodePosition(hello.Head)
}

// attend opens the three calls that a mount keeps open, and returns the one with the log.
func (c *client) attend(ctx context.Context) (pb.Volumes_FollowClient, error) {
	notices, errWatch := pb.NewKeepersClient(c.conn).Watch(ctx, &pb.WatchRequest{Volume: c.volume})
	others, errJoin := pb.NewIntroductionsClient(c.conn).Join(ctx, &pb.JoinRequest{Volume: c.volume})
	log, errFollow := c.calls.Follow(ctx, &pb.FollowRequest{Volume: c.volume, After: c.start.Encode()})
	if err := cmp.Or(errWatch, errJoin, errFollow); err != nil {
		return nil, err
	}
	_, errWatch = notices.Recv()
	_, errJoin = others.Recv()
	_, errFollow = log.Recv()
	return log, cmp.Or(errWatch, errJoin, errFollow)
}

// A file is one that a client has made.
type file struct {
	link volume.Link
	ref  content.Ref
}

func (c *client) creation(l volume.Link, values volume.Values) *volume.Op {
	id, now := c.origin.Next(), volume.TimeOf(time.Now())
	values.Mode, values.Mtime, values.Atime = 0o755, now, now
	return &volume.Op{ID: id, Kind: volume.OpCreate, Host: "crowd", Time: now, Node: id, To: l, New: values}
}

// write stores new content for each name, and commits the files together, after any operations given.
func (c *client) write(ctx context.Context, dir volume.ID, names []string, size int, ops ...*volume.Op) (files []file, err error) {
	stream, err := c.calls.Store(ctx)
	if err != nil {
		return nil, err
	}
	err = stream.Send(&pb.StoreRequest{Volume: c.volume})
	out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.StoreRequest{Data: data}) }), blockstream.Plain)
	block := make([]byte, size)
	for _, name := range names {
		_, _ = rand.Read(block) // never fails
		f := file{volume.Link{Dir: dir, Name: name}, content.ChunkRef(block)}
		files, ops = append(files, f), append(ops, c.creation(f.link, volume.Values{Kind: volume.File, Content: f.ref}))
		err = cmp.Or(err, out.Put(blockstream.Parcel{Form: blockstream.Label, Data: blockstream.EncodeWants(blockstream.Want{Ref: f.ref})}), out.Put(blockstream.Parcel{Data: block}))
	}
	// A send fails only when the stream has ended, and its receiving side knows why.
	err = cmp.Or(err, out.Close(), stream.CloseSend())
	var end error
	for end == nil {
		_, end = stream.Recv()
	}
	if !errors.Is(end, io.EOF) || err != nil {
		return nil, errors.Join(end, err)
	}
	_, err = c.calls.Commit(ctx, &pb.CommitRequest{Volume: c.volume, Ops: volume.EncodeOps(ops...)})
	return files, err
}

// lookUp fails unless the name leads to the file's content.
func (c *client) lookUp(ctx context.Context, seq uint64, f file) error {
	reply, err := c.calls.GetAttr(ctx, &pb.GetAttrRequest{State: &pb.State{Volume: c.volume, Seq: seq}, Id: volume.EncodeIDs([]volume.ID{f.link.Dir}), Name: []byte(f.link.Name)})
	if err != nil {
		return err
	} else if n, err := volume.DecodeNode(reply.Nodes); err != nil || n.Content != f.ref {
		return fmt.Errorf("%s is not the file that was written", f.link.Name)
	}
	return nil
}

func (c *client) receive(ctx context.Context, wants ...blockstream.Want) (*blockstream.Reader, error) {
	stream, err := c.calls.Fetch(ctx, &pb.FetchRequest{Volume: c.volume, Wants: blockstream.EncodeWants(wants...)})
	if err != nil {
		return nil, err
	}
	return blockstream.Receive(stream.Recv, false)
}

// fetch fails unless the block matches its hash.
func (c *client) fetch(ctx context.Context, ref content.Ref) error {
	in, err := c.receive(ctx, blockstream.Want{Ref: ref})
	if err != nil {
		return err
	}
	p, err := in.Next()
	if err == nil {
		_, err = p.Open(ref, nil)
	}
	return cmp.Or(err, drain(in))
}

func drain(in *blockstream.Reader) (err error) {
	for err == nil {
		if _, err = in.Next(); errors.Is(err, io.EOF) {
			return nil
		}
	}
	return err
}
