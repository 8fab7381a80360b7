package remote

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// ErrNoKeepers says that a home takes no name without its content.
var ErrNoKeepers = errors.New("this volume's home keeps all content itself, so it has no policy and no host has golden copies")

// KeptBy returns an ErrElsewhere that names the host.
func KeptBy(host string) error {
	return kindError{ErrElsewhere, fmt.Sprintf("only the host %q has that, and it is out of reach; mount it with --share", host)}
}

// Keepers are the calls of a home that knows which hosts keep what it lacks.
type Keepers struct {
	*session
	calls pb.KeepersClient
}

// KeepersOf returns nil for a home that is no server.
func KeepersOf(home Home) *Keepers {
	if s, ok := home.(*session); ok {
		return &Keepers{s, pb.NewKeepersClient(s.conn)}
	}
	return nil
}

// DoKeepers is Do for those calls.
func (l *Link) DoKeepers(ctx context.Context, request func(*Keepers) error) error {
	return l.Do(ctx, func(home Home) error {
		if k := KeepersOf(home); k != nil {
			return request(k)
		}
		return ErrNoKeepers
	})
}

func encodeKeeper(k volume.Keeper) *pb.Keeper { return &pb.Keeper{Id: k.ID, Name: []byte(k.Name)} }

func decodeKeepers(list []*pb.Keeper) (keepers []volume.Keeper) {
	for _, k := range list {
		keepers = append(keepers, volume.Keeper{
			ID: k.Id, Name: string(k.Name), User: k.User, Lost: k.Lost,
			Files: int64(k.Files), Bytes: int64(k.Bytes), Lacking: int64(k.Lacking),
		})
	}
	return keepers
}

// A Notice is the volume's, with what the home knows of the host that watches.
type Notice struct {
	volume.Notice
	// Known says that the host had made promises before this connection, and Returning that it had been given up.
	Known, Returning bool
}

// decodeNotice takes a policy from a later version for the safest.
func decodeNotice(n *pb.Notice) Notice {
	notice := Notice{Known: n.GetKnown(), Returning: n.GetReturning()}
	notice.Wanted, notice.Inquiry = n.GetWanted(), n.GetInquiry()
	if _, known := pb.Policy_name[int32(n.GetPolicy())]; known {
		notice.Policy = volume.Policy(n.GetPolicy())
	}
	return notice
}

// Watch passes on each notice, for ever.
func (k *Keepers) Watch(ctx context.Context, caller volume.Keeper, take func(Notice)) error {
	if k.listsOnly {
		return ErrDenied
	}
	stream, err := k.calls.Watch(ctx, &pb.WatchRequest{Volume: k.server.Volume, Keeper: encodeKeeper(caller)})
	return translate(ctx, Each(stream, err, func(n *pb.Notice) error {
		take(decodeNotice(n))
		return nil
	}))
}

// All returns the hosts that keep anything.
func (k *Keepers) All(ctx context.Context) (keepers []volume.Keeper, err error) {
	reply, err := ask(ctx, k.session, k.calls.ListKeepers, &pb.ListKeepersRequest{Volume: k.server.Volume})
	return decodeKeepers(reply.GetKeepers()), err
}

// CommitKept is Commit with a promise to keep the content of the operations at some places.
func (k *Keepers) CommitKept(ctx context.Context, ops []*volume.Op, caller volume.Keeper, kept []uint32) (seq uint64, conflicts int, err error) {
	request := &pb.CommitKeptRequest{
		Volume: k.server.Volume, Ops: volume.EncodeOps(ops...), Keeper: encodeKeeper(caller), Kept: kept,
	}
	reply, err := ask(ctx, k.session, k.calls.CommitKept, request, packed(len(request.Ops))...)
	return reply.GetSeq(), int(reply.GetConflicts()), err
}

func (k *Keepers) duty(caller volume.Keeper, files []content.Ref) *pb.DutyRequest {
	return &pb.DutyRequest{Volume: k.server.Volume, Keeper: encodeKeeper(caller), Files: blockstream.EncodeRefs(files)}
}

// Keep promises to keep up to blockstream.MaxWants files that some host keeps, or says that the caller lacks them.
func (k *Keepers) Keep(ctx context.Context, caller volume.Keeper, files []content.Ref, lacking bool) error {
	request := k.duty(caller, files)
	request.Lacking = lacking
	_, err := ask(ctx, k.session, k.calls.Keep, request)
	return err
}

// Grounds say why a host asks to be freed of golden copies.
type Grounds uint8

const (
	// Delivered frees it of those that the home has, or has collected.
	Delivered Grounds = iota
	// Leaving also frees it of those that another host keeps.
	Leaving
	// Superseded also frees it of those that neither the present nor a snapshot has.
	Superseded
)

// Release says which of up to blockstream.MaxWants files the caller may drop.
func (k *Keepers) Release(ctx context.Context, caller volume.Keeper, files []content.Ref, why Grounds) ([]bool, error) {
	request := k.duty(caller, files)
	request.Leaving, request.Superseded = why == Leaving, why == Superseded
	reply, err := ask(ctx, k.session, k.calls.Release, request)
	return oneEach(reply.GetFree(), files, err)
}

// Locate says which files a commit may name, and who keeps any of them.
func (k *Keepers) Locate(ctx context.Context, files []content.Ref) (available []bool, keepers []volume.Keeper, err error) {
	for page := range slices.Chunk(files, blockstream.MaxWants) {
		request := &pb.LocateRequest{Volume: k.server.Volume, Files: blockstream.EncodeRefs(page)}
		reply, err := ask(ctx, k.session, k.calls.Locate, request)
		answers, err := oneEach(reply.GetAvailable(), page, err)
		if err != nil {
			return nil, nil, err
		}
		available, keepers = append(available, answers...), append(keepers, decodeKeepers(reply.Keepers)...)
	}
	return available, keepers, nil
}

// OnlyAt returns the files that no one but a host has.
func (k *Keepers) OnlyAt(ctx context.Context, host uint64) (refs []content.Ref, err error) {
	request := &pb.ListContentRequest{Volume: k.server.Volume, Host: host}
	err = receive(ctx, k.session, k.calls.ListContent, request, func(message *pb.Refs) error {
		page, err := blockstream.DecodeRefs(message.Refs)
		refs = append(refs, page...)
		return err
	})
	return refs, err
}

// Wanted returns the blocks that the home asks for.
func (k *Keepers) Wanted(ctx context.Context) ([]content.Ref, error) { return k.OnlyAt(ctx, 0) }

// Supplying tells the home that this host is sending or reading what it asks for.
func (k *Keepers) Supplying(ctx context.Context) error {
	_, err := ask(ctx, k.session, k.calls.Supplying, &pb.SupplyingRequest{Volume: k.server.Volume})
	return err
}

// Recall has the home ask for what only a host has.
func (k *Keepers) Recall(ctx context.Context, host uint64) error {
	_, err := ask(ctx, k.session, k.calls.Recall, &pb.GiveUpRequest{Volume: k.server.Volume, Host: host})
	return err
}

// GiveUp marks a host as lost, and returns the files that this takes back.
func (k *Keepers) GiveUp(ctx context.Context, host uint64, by string, dryRun bool) (reversions []volume.Reversion, err error) {
	request := &pb.GiveUpRequest{Volume: k.server.Volume, Host: host, By: []byte(by), DryRun: dryRun}
	err = receive(ctx, k.session, k.calls.GiveUp, request, func(r *pb.Reversion) error {
		reversions = append(reversions, volume.Reversion{Path: string(r.Path), Seq: r.Seq})
		return nil
	})
	return reversions, err
}
