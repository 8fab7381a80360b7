package backupview

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"os"
	"strings"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// nodesPerPage bounds the memory that listing one folder takes.
const nodesPerPage = 1024

// Export writes the selection under a folder that is empty or missing, at the paths that it has in its volume.
func (s *Selection) Export(ctx context.Context, folder string, progress func(exporter.Stats)) (exporter.Stats, error) {
	job := exporter.Job{Server: standIn{selection: s}, Volume: s.name, Progress: progress}
	stats, err := job.Run(ctx, folder)
	for i, missing := range stats.Missing {
		// The exporter takes the stand-in for a server.
		stats.Missing[i].Reason = strings.Replace(missing.Reason, "the server", "the backup", 1)
	}
	return stats, err
}

// A standIn answers the exporter as a server would whose volume held only the selection.
type standIn struct {
	// VolumesClient is nil. It stands for the calls that an export does not make.
	pb.VolumesClient
	selection *Selection
}

func (s standIn) Hello(context.Context, *pb.HelloRequest, ...grpc.CallOption) (*pb.HelloReply, error) {
	// The exporter gives the folder the top's owner and mode. Rights kept others out of the volume, whatever
	// its modes were, and here only the folder can.
	top := *s.selection.top
	top.Mode, top.UID, top.GID = 0o700, uint32(os.Geteuid()), uint32(os.Getegid())
	root := volume.EncodeNodes(&top)
	return &pb.HelloReply{Right: pb.Right_RIGHT_READ, Head: volume.Position{}.Encode(), Root: root}, nil
}

func (s standIn) List(ctx context.Context, r *pb.ListRequest, _ ...grpc.CallOption) (pb.Volumes_ListClient, error) {
	folders, err := volume.DecodeIDs(r.Folders)
	if err != nil {
		return nil, err
	}
	return stream(ctx, func(send func(*pb.Nodes) error) error {
		var page []*volume.Node
		err := s.selection.list(folders[0], func(n *volume.Node) error {
			page = append(page, n)
			if len(page) < nodesPerPage {
				return nil
			}
			full := volume.EncodeNodes(page...)
			page = nil
			return send(&pb.Nodes{Nodes: full})
		})
		if err != nil {
			return err
		}
		return send(&pb.Nodes{Nodes: volume.EncodeNodes(page...), Listed: volume.EncodeIDs(folders[:1])})
	}), nil
}

func (s standIn) Fetch(ctx context.Context, r *pb.FetchRequest, _ ...grpc.CallOption) (pb.Volumes_FetchClient, error) {
	wants, err := blockstream.DecodeWants(r.Wants)
	if err != nil {
		return nil, err
	}
	return stream(ctx, func(send func(*pb.Data) error) error {
		sink := func(data []byte) error { return send(&pb.Data{Data: bytes.Clone(data)}) }
		out := blockstream.NewWriter(blockstream.Sink(sink), blockstream.Effort(r.Effort))
		for _, want := range wants {
			block, err := s.selection.view.records.Block(want.Ref)
			if errors.Is(err, kv.ErrDamaged) {
				err = out.Put(blockstream.Parcel{Form: blockstream.Absent})
			} else if err == nil {
				err = out.Put(blockstream.Parcel{Form: blockstream.Whole, Data: block})
			}
			if err != nil {
				return errors.Join(err, out.Close())
			}
		}
		return out.Close()
	}), nil
}

// replies is the caller's end of a call within this process.
type replies[M pb.Nodes | pb.Data] struct {
	// ClientStream is nil, since the exporter only receives.
	grpc.ClientStream
	messages chan *M
	// end is set before messages is closed.
	end error
}

// stream runs answer until it returns or ctx ends.
func stream[M pb.Nodes | pb.Data](ctx context.Context, answer func(send func(*M) error) error) *replies[M] {
	r := &replies[M]{messages: make(chan *M)}
	go func() {
		defer close(r.messages)
		err := answer(func(message *M) error {
			select {
			case r.messages <- message:
				return nil
			case <-ctx.Done():
				return context.Cause(ctx)
			}
		})
		r.end = cmp.Or(err, io.EOF)
	}()
	return r
}

func (r *replies[M]) Recv() (*M, error) {
	if message, open := <-r.messages; open {
		return message, nil
	}
	return nil, r.end
}
