package importer

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// An archive is the notes.Archive of a server behind a connection.
type archive struct{ client *remote.Client }

func (a archive) call(ctx context.Context, request func(context.Context, pb.ImportsClient) error) error {
	return a.client.Call(ctx, func(ctx context.Context, conn grpc.ClientConnInterface) error {
		return request(ctx, pb.NewImportsClient(conn))
	})
}

func (a archive) Sources(ctx context.Context, near notes.Folder) (sources []notes.Source, err error) {
	request := &pb.ListSourcesRequest{Volume: a.client.Volume, Machine: near.Machine[:], Path: []byte(near.Path)}
	err = a.call(ctx, func(ctx context.Context, server pb.ImportsClient) error {
		sources = nil
		stream, err := server.ListSources(ctx, request)
		return remote.Each(stream, err, func(reply *pb.ImportSource) error {
			source, err := notes.DecodeSource(reply.Source)
			sources = append(sources, source)
			return err
		})
	})
	return sources, err
}

func (a archive) Read(ctx context.Context, id notes.SourceID, q notes.Query) (page notes.Page, err error) {
	request := &pb.ReadNotesRequest{
		Volume: a.client.Volume, SourceId: id[:], OneFolder: q.OneFolder,
		Folder: volume.EncodeIDs([]volume.ID{q.After.Dir}), After: []byte(q.After.Name),
	}
	err = a.call(ctx, func(ctx context.Context, server pb.ImportsClient) error {
		reply, err := server.ReadNotes(ctx, request)
		if err == nil {
			page.More = reply.More
			page.Entries, err = notes.DecodeEntries(reply.Entries)
		}
		return err
	})
	lacksNote := func(e notes.Entry) bool { return e.Note == nil }
	if err == nil && (page.More && len(page.Entries) == 0 || slices.ContainsFunc(page.Entries, lacksNote)) {
		return notes.Page{}, wire.ErrMalformed
	}
	return page, err
}

func (a archive) Write(ctx context.Context, s notes.Source, entries []notes.Entry) (stored notes.Source, err error) {
	request := &pb.WriteNotesRequest{Volume: a.client.Volume, Source: s.Encode(), Entries: notes.EncodeEntries(entries)}
	tries := 0
	err = a.call(ctx, func(ctx context.Context, server pb.ImportsClient) error {
		tries++
		reply, err := server.WriteNotes(ctx, request)
		if err == nil {
			stored, err = notes.DecodeSource(reply.Source)
		}
		return err
	})
	// That is the kind of every call that the server aborts. Here it says that the edition has changed.
	if !errors.Is(err, remote.ErrFarBehind) {
		return stored, err
	}
	if tries == 1 {
		return stored, notes.ErrBusy
	}
	// The new edition is that of an earlier try whose answer was lost. Writing the same notes again does no harm.
	sources, err := a.Sources(ctx, s.Folder)
	i := slices.IndexFunc(sources, func(other notes.Source) bool { return other.ID == s.ID })
	if err != nil || i < 0 {
		return stored, cmp.Or(err, notes.ErrBusy)
	}
	s.Edition = sources[i].Edition
	return a.Write(ctx, s, entries)
}

func (a archive) Drop(ctx context.Context, id notes.SourceID) error {
	return a.call(ctx, func(ctx context.Context, server pb.ImportsClient) error {
		_, err := server.DropSource(ctx, &pb.DropSourceRequest{Volume: a.client.Volume, SourceId: id[:]})
		return err
	})
}
