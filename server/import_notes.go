package server

import (
	"bytes"
	"context"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/notes"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// importsService lets a client that imports a folder use the same notes as the server's own imports.
type importsService struct {
	pb.UnimplementedImportsServer
	service *service
}

// shelf returns the notes on the imports into a volume.
func (r *registry) shelf(entry accounts.Volume, v *home.Volume) notes.Shelf {
	return notes.Shelf{Store: r.store, Prefix: entry.Prefix(), Head: func() (volume.Position, error) {
		err := v.Refresh()
		head, _ := v.Head()
		return head, err
	}}
}

// Direct opens a volume for an import within this process. The intake keeps to the volume's quota.
func (s *Server) Direct(volumeName string) (*home.Intake, notes.Shelf, error) {
	entry, err := s.registry.entry(volumeName)
	if err != nil {
		return nil, notes.Shelf{}, err
	}
	v, err := s.registry.open(entry)
	if err != nil {
		return nil, notes.Shelf{}, err
	}
	intake := v.Blocks.Intake()
	intake.Quota = entry.Quota
	return intake, s.registry.shelf(entry, v), nil
}

func (s *importsService) shelf(ctx context.Context) (notes.Shelf, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return notes.Shelf{}, err
	}
	return s.service.registry.shelf(callerOf(ctx).volume, v), nil
}

func (s *importsService) ListSources(request *pb.ListSourcesRequest, stream pb.Imports_ListSourcesServer) error {
	shelf, err := s.shelf(stream.Context())
	if err != nil {
		return err
	}
	sources, err := shelf.Sources(stream.Context(), notes.Folder{})
	if err != nil {
		return err
	}
	for _, source := range sources {
		// The paths on other machines are none of the caller's business.
		near := bytes.Equal(source.Folder.Machine[:], request.Machine) || source.Folder.Path == string(request.Path)
		if !near && source.ID != notes.Unclaimed {
			continue
		}
		if err := stream.Send(&pb.ImportSource{Source: source.Encode()}); err != nil {
			return err
		}
	}
	return nil
}

func (s *importsService) ReadNotes(ctx context.Context, request *pb.ReadNotesRequest) (*pb.ReadNotesReply, error) {
	shelf, err := s.shelf(ctx)
	if err != nil {
		return nil, err
	}
	id, err := sourceID(request.SourceId)
	if err != nil {
		return nil, err
	}
	folders, err := volume.DecodeIDs(request.Folder)
	if err != nil || len(folders) != 1 || len(request.After) > volume.MaxName {
		return nil, wire.ErrMalformed
	}
	after := volume.Link{Dir: folders[0], Name: string(request.After)}
	page, err := shelf.Read(ctx, id, notes.Query{After: after, OneFolder: request.OneFolder})
	if err != nil {
		return nil, err
	}
	compress(ctx)
	return &pb.ReadNotesReply{Entries: notes.EncodeEntries(page.Entries), More: page.More}, nil
}

func (s *importsService) WriteNotes(ctx context.Context, request *pb.WriteNotesRequest) (*pb.ImportSource, error) {
	shelf, err := s.shelf(ctx)
	if err != nil {
		return nil, err
	}
	source, err := notes.DecodeSource(request.Source)
	if err != nil {
		return nil, err
	}
	entries, err := notes.DecodeEntries(request.Entries)
	if err != nil {
		return nil, err
	}
	stored, err := shelf.Write(ctx, source, entries)
	return &pb.ImportSource{Source: stored.Encode()}, err
}

func (s *importsService) DropSource(ctx context.Context, request *pb.DropSourceRequest) (*pb.DropSourceReply, error) {
	shelf, err := s.shelf(ctx)
	if err != nil {
		return nil, err
	}
	id, err := sourceID(request.SourceId)
	if err != nil {
		return nil, err
	}
	return new(pb.DropSourceReply), shelf.Drop(ctx, id)
}

func sourceID(field []byte) (notes.SourceID, error) {
	if len(field) != len(notes.SourceID{}) {
		return notes.SourceID{}, wire.ErrMalformed
	}
	return notes.SourceID(field), nil
}
