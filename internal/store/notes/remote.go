package notes

import (
	"context"
	"errors"
	"io"
	"slices"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// A Remote is the Archive of a server behind a connection.
type Remote struct {
	Server pb.ImportsClient
	Volume string
}

// Sources implements Archive.
func (r Remote) Sources(ctx context.Context, near Folder) ([]Source, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	request := &pb.ListSourcesRequest{Volume: r.Volume, Machine: near.Machine[:], Path: []byte(near.Path)}
	stream, err := r.Server.ListSources(ctx, request)
	if err != nil {
		return nil, err
	}
	var sources []Source
	for {
		reply, err := stream.Recv()
		switch {
		case errors.Is(err, io.EOF):
			return sources, nil
		case err != nil:
			return nil, err
		}
		source, err := DecodeSource(reply.Source)
		if err != nil {
			return nil, err
		}
		sources = append(sources, source)
	}
}

// Read implements Archive.
func (r Remote) Read(ctx context.Context, id SourceID, q Query) (Page, error) {
	reply, err := r.Server.ReadNotes(ctx, &pb.ReadNotesRequest{
		Volume: r.Volume, SourceId: id[:], OneFolder: q.OneFolder,
		Folder: volume.EncodeIDs([]volume.ID{q.After.Dir}), After: []byte(q.After.Name),
	})
	if err != nil {
		return Page{}, err
	}
	entries, err := DecodeEntries(reply.Entries)
	if err != nil {
		return Page{}, err
	}
	lacksNote := func(e Entry) bool { return e.Note == nil }
	if reply.More && len(entries) == 0 || slices.ContainsFunc(entries, lacksNote) {
		return Page{}, wire.ErrMalformed
	}
	return Page{entries, reply.More}, nil
}

// Write implements Archive.
func (r Remote) Write(ctx context.Context, s Source, entries []Entry) (Source, error) {
	request := &pb.WriteNotesRequest{Volume: r.Volume, Source: s.Encode(), Entries: EncodeEntries(entries)}
	reply, err := r.Server.WriteNotes(ctx, request)
	if status.Code(err) == codes.Aborted {
		return Source{}, ErrBusy
	}
	if err != nil {
		return Source{}, err
	}
	return DecodeSource(reply.Source)
}

// Drop implements Archive.
func (r Remote) Drop(ctx context.Context, id SourceID) error {
	_, err := r.Server.DropSource(ctx, &pb.DropSourceRequest{Volume: r.Volume, SourceId: id[:]})
	return err
}
