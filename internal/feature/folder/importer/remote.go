package importer

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// batchBytes is how much content a remote volume gathers for one call.
const batchBytes = 16 << 20

// A remote is a Volume behind a connection. It sends only the blocks that the server lacks.
type remote struct {
	ctx    context.Context
	server pb.VolumesClient
	name   string
	hello  *pb.HelloReply
	effort blockstream.Effort

	mu     sync.Mutex
	order  []content.Ref
	blocks map[content.Ref][]byte
	size   int
	// failed sticks, since blocks that Put had taken are gone with it.
	failed error
}

func newRemote(ctx context.Context, server pb.VolumesClient, name string, hello *pb.HelloReply) *remote {
	r := &remote{ctx: ctx, server: server, name: name, hello: hello, blocks: map[content.Ref][]byte{}}
	if slices.Contains(hello.Capabilities, string(rpc.Zstd)) {
		r.effort = blockstream.Fastest
	}
	return r
}

func (r *remote) Identity() []byte { return r.hello.Identity }

// Passed compares the position with the log's chain, which outlasts collection.
func (r *remote) Passed(p volume.Position) (bool, error) {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	log, err := r.server.Follow(ctx, &pb.FollowRequest{Volume: r.name, After: p.Encode(), Paused: true})
	if err == nil {
		_, err = log.Recv()
	}
	switch status.Code(err) {
	case codes.OK, codes.Aborted:
		return true, nil
	case codes.OutOfRange:
		return false, nil
	}
	return false, err
}

// Lookup answers as of the start of the import.
func (r *remote) Lookup(at volume.Link) (*volume.Node, error) {
	head, err := volume.DecodePosition(r.hello.Head)
	if err != nil {
		return nil, err
	}
	reply, err := r.server.GetAttr(r.ctx, &pb.GetAttrRequest{
		State: &pb.State{Volume: r.name, Seq: head.Seq},
		Id:    volume.EncodeIDs([]volume.ID{at.Dir}), Name: []byte(at.Name),
	})
	if err != nil {
		return nil, err
	}
	if at.Name != "" && len(reply.Unknown) > 0 {
		return nil, nil
	}
	return volume.DecodeNode(reply.Nodes)
}

// SetSHA1 leaves it to the server, which believes no client.
func (r *remote) SetSHA1(content.Ref, content.SHA1) error { return nil }

func (r *remote) Put(ref content.Ref, block []byte) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failed != nil || ref.IsHole() || r.blocks[ref] != nil {
		return r.failed
	}
	r.order, r.blocks[ref], r.size = append(r.order, ref), bytes.Clone(block), r.size+len(block)
	if r.size >= batchBytes || len(r.order) == blockstream.MaxWants {
		r.flush()
	}
	return r.failed
}

func (r *remote) flush() {
	if len(r.order) > 0 {
		r.failed = r.send()
	}
	r.order, r.size = nil, 0
	clear(r.blocks)
}

func (r *remote) send() error {
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	reply, err := r.server.Missing(ctx, &pb.MissingRequest{Volume: r.name, Blocks: blockstream.EncodeRefs(r.order)})
	if err != nil {
		return err
	} else if len(reply.Missing) != len(r.order) {
		return wire.ErrMalformed
	} else if !slices.Contains(reply.Missing, true) {
		return nil
	}
	stream, err := r.server.Store(ctx)
	if err != nil {
		return err
	}
	ended := make(chan error, 1)
	go func() {
		var err error
		for err == nil {
			_, err = stream.Recv()
		}
		ended <- err
	}()
	err = stream.Send(&pb.StoreRequest{Volume: r.name, Compressed: r.effort != blockstream.Plain})
	out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.StoreRequest{Data: data}) }), r.effort)
	for i, ref := range r.order {
		if err == nil && reply.Missing[i] {
			err = cmp.Or(out.Put(blockstream.Parcel{Form: blockstream.Label, Data: blockstream.EncodeWants(blockstream.Want{Ref: ref})}), out.Put(blockstream.Parcel{Data: r.blocks[ref]}))
		}
	}
	// A send fails only when the stream has ended, and its receiving side knows why.
	err = cmp.Or(err, out.Close(), stream.CloseSend())
	if why := <-ended; !errors.Is(why, io.EOF) {
		return why
	}
	return err
}

func (r *remote) Commit(ops []*volume.Op) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.flush(); r.failed != nil {
		return r.failed
	}
	return r.commit(ops)
}

func (r *remote) commit(ops []*volume.Op) error {
	packed := volume.EncodeOps(ops...)
	if half := len(ops) / 2; half > 0 && (len(packed) > rpc.MaxMessage/2 || len(ops) > volume.MaxOpsPerMessage) {
		if err := r.commit(ops[:half]); err != nil {
			return err
		}
		return r.commit(ops[half:])
	}
	_, err := r.server.Commit(r.ctx, &pb.CommitRequest{Volume: r.name, Ops: packed})
	return err
}
