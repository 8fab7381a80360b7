package server

import (
	"context"
	"errors"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// noticeEvery is how soon a watcher hears of a change that this service did not make.
const noticeEvery = 2 * time.Second

// keepersService answers for the content that stays on hosts.
type keepersService struct {
	pb.UnimplementedKeepersServer
	service *service
	changed bells
	// notices are known by the ring that ends them.
	notices memo[<-chan struct{}, *pb.Notice]
}

// announce wakes the watchers of the call's volume, and returns the notice.
func (s *keepersService) announce(ctx context.Context, v *home.Volume) (*pb.Notice, error) {
	s.changed.ring(callerOf(ctx).volume.Number)
	return noticeOf(v)
}

func noticeOf(v *home.Volume) (*pb.Notice, error) {
	n, err := v.Custody.Notice()
	return &pb.Notice{Policy: pb.Policy(n.Policy), Wanted: n.Wanted, Inquiry: n.Inquiry}, err
}

// caller returns the volume, and the host that speaks as one of its keepers.
func (s *keepersService) caller(ctx context.Context, k *pb.Keeper) (*home.Volume, volume.Keeper, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, volume.Keeper{}, err
	} else if k.GetId() == 0 || len(k.Name) > volume.MaxHost {
		return nil, volume.Keeper{}, wire.ErrMalformed
	}
	return v, volume.Keeper{ID: k.Id, Name: string(k.Name), User: callerOf(ctx).user.Name}, nil
}

func describeKeepers(list []volume.Keeper) (described []*pb.Keeper) {
	for _, k := range list {
		described = append(described, &pb.Keeper{
			Id: k.ID, Name: []byte(k.Name), User: k.User, Lost: k.Lost,
			Files: uint64(k.Files), Bytes: uint64(k.Bytes), Lacking: uint64(k.Lacking),
		})
	}
	return described
}

// welcome returns the record that the calling host had, or none if it cannot act as a keeper.
func (s *keepersService) welcome(ctx context.Context, caller *pb.Keeper) (volume.Keeper, error) {
	// A host that may not write could never hand its copies over.
	if caller == nil || callerOf(ctx).right < access.MayWrite {
		return volume.Keeper{}, nil
	}
	v, k, err := s.caller(ctx, caller)
	if err != nil {
		return volume.Keeper{}, err
	}
	was, err := v.Custody.Welcome(k)
	if errors.Is(err, home.ErrOthersHost) {
		// A cache that is mounted with another key can still read.
		return volume.Keeper{}, nil
	}
	return was, err
}

func (s *keepersService) Watch(request *pb.WatchRequest, stream pb.Keepers_WatchServer) error {
	ctx, who := stream.Context(), callerOf(stream.Context())
	v, err := s.service.volume(ctx)
	if err != nil {
		return err
	}
	was, err := s.welcome(ctx, request.Keeper)
	for told := (*pb.Notice)(nil); err == nil; {
		changed := s.changed.next(who.volume.Number)
		var now *pb.Notice
		now, err = s.notices.get(changed, func() (*pb.Notice, int, error) {
			notice, err := noticeOf(v)
			return notice, 0, err
		})
		if err == nil && !proto.Equal(told, now) {
			told = now
			own := proto.CloneOf(now)
			own.Known, own.Returning = was.ID != 0, was.Lost
			err = stream.Send(own)
		}
		if err != nil {
			break
		}
		select {
		case <-changed:
		case <-time.After(noticeEvery):
		case <-ctx.Done():
			err = ctx.Err()
		}
	}
	return err
}

func (s *keepersService) ListKeepers(ctx context.Context, _ *pb.ListKeepersRequest) (*pb.KeeperList, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	}
	notice, errNotice := noticeOf(v)
	list, errList := v.Custody.AllKeepers()
	supplying, errSupplying := v.Wants.Supplying()
	reply := &pb.KeeperList{Notice: notice, Keepers: describeKeepers(list), Supplying: []byte(supplying)}
	return reply, errors.Join(errNotice, errList, errSupplying)
}

func (s *keepersService) SetPolicy(ctx context.Context, request *pb.SetPolicyRequest) (*pb.Notice, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	} else if _, known := pb.Policy_name[int32(request.Policy)]; !known {
		return nil, wire.ErrMalformed
	} else if err := v.Custody.SetPolicy(volume.Policy(request.Policy)); err != nil {
		return nil, err
	}
	return s.announce(ctx, v)
}

func (s *keepersService) CommitKept(ctx context.Context, request *pb.CommitKeptRequest) (*pb.CommitKeptReply, error) {
	v, k, err := s.caller(ctx, request.Keeper)
	if err != nil {
		return nil, err
	}
	ops, err := volume.DecodeOps(request.Ops)
	if err != nil || len(request.Kept) > len(ops) {
		return nil, wire.ErrMalformed
	}
	var files []content.Ref
	for _, place := range request.Kept {
		if int64(place) >= int64(len(ops)) {
			return nil, wire.ErrMalformed
		}
		for _, step := range ops[place].Steps() {
			files = append(files, step.New.Content)
		}
	}
	volume.Attribute(ops, callerOf(ctx).user.Name)
	end, conflicts, err := v.Custody.CommitKept(ops, k, files)
	return &pb.CommitKeptReply{Seq: end.Seq, Conflicts: uint32(conflicts)}, err
}

func (s *keepersService) Keep(ctx context.Context, request *pb.DutyRequest) (*pb.DutyReply, error) {
	v, k, err := s.caller(ctx, request.Keeper)
	files, errFiles := blockstream.DecodeRefs(request.Files)
	if err = errors.Join(err, errFiles); err != nil {
		return nil, err
	}
	if request.Lacking {
		return new(pb.DutyReply), v.Custody.Keep(k, files, volume.Lacking)
	}
	return new(pb.DutyReply), v.Custody.Keep(k, files, volume.Sound)
}

func (s *keepersService) Release(ctx context.Context, request *pb.DutyRequest) (*pb.DutyReply, error) {
	v, k, err := s.caller(ctx, request.Keeper)
	files, errFiles := blockstream.DecodeRefs(request.Files)
	if err = errors.Join(err, errFiles); err != nil {
		return nil, err
	}
	if request.Superseded {
		if err := v.Custody.Waive(ctx, k, files); err != nil {
			return nil, err
		}
	}
	free, err := v.Custody.Release(k, files, request.Leaving)
	return &pb.DutyReply{Free: free}, err
}

func (s *keepersService) Locate(ctx context.Context, request *pb.LocateRequest) (*pb.LocateReply, error) {
	v, err := s.service.volume(ctx)
	files, errFiles := blockstream.DecodeRefs(request.Files)
	if err = errors.Join(err, errFiles); err != nil {
		return nil, err
	}
	var (
		reply = new(pb.LocateReply)
		all   []volume.Keeper
	)
	for _, file := range files {
		available, errAvailable := v.Custody.Available(file)
		list, errList := v.Custody.Keepers(file)
		if err := errors.Join(errAvailable, errList); err != nil {
			return nil, err
		}
		reply.Available = append(reply.Available, available)
		for _, k := range list {
			listed := slices.ContainsFunc(all, func(other volume.Keeper) bool { return other.ID == k.ID })
			if !listed && k.Condition != volume.Lacking {
				all = append(all, k)
			}
		}
	}
	reply.Keepers = describeKeepers(all)
	return reply, nil
}

func (s *keepersService) ListContent(request *pb.ListContentRequest, stream pb.Keepers_ListContentServer) error {
	v, err := s.service.volume(stream.Context())
	if err != nil {
		return err
	}
	var refs []content.Ref
	if request.Host != 0 {
		refs, err = v.Custody.OnlyAt(request.Host)
	} else {
		err = v.Wants.Wanted(func(ref content.Ref) error {
			refs = append(refs, ref)
			return nil
		})
	}
	for page := range slices.Chunk(refs, blockstream.MaxWants) {
		if err == nil {
			err = stream.Send(&pb.Refs{Refs: blockstream.EncodeRefs(page)})
		}
	}
	return err
}

func (s *keepersService) Supplying(ctx context.Context, _ *pb.SupplyingRequest) (*pb.DutyReply, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	}
	return new(pb.DutyReply), v.Wants.NoteSupplying()
}

// subject returns the volume of a request about a host.
func (s *keepersService) subject(ctx context.Context, request *pb.GiveUpRequest) (*home.Volume, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	} else if len(request.By) > volume.MaxHost {
		return nil, wire.ErrMalformed
	} else if _, err = v.Custody.Keeper(request.Host); errors.Is(err, kv.ErrNotFound) {
		return nil, status.Error(codes.InvalidArgument, "no such host keeps anything; cfs host list shows them")
	}
	return v, err
}

func (s *keepersService) Recall(ctx context.Context, request *pb.GiveUpRequest) (*pb.Notice, error) {
	v, err := s.subject(ctx, request)
	if err != nil {
		return nil, err
	}
	files, err := v.Custody.OnlyAt(request.Host)
	if err == nil {
		err = v.Wants.Want(files)
	}
	if err != nil {
		return nil, err
	}
	return s.announce(ctx, v)
}

func (s *keepersService) GiveUp(request *pb.GiveUpRequest, stream pb.Keepers_GiveUpServer) error {
	v, err := s.subject(stream.Context(), request)
	if err != nil {
		return err
	}
	by := volume.Author{User: callerOf(stream.Context()).user.Name, Host: string(request.By)}
	return v.Custody.GiveUp(request.Host, by, request.DryRun, func(r volume.Reversion) error {
		return stream.Send(&pb.Reversion{Path: []byte(r.Path), Seq: r.Seq})
	})
}
