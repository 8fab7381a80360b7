package server

import (
	"cmp"
	"context"
	"log/slog"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/upkeep"
)

// upkeepService lets administrators check, repair and back up the store, and schedule snapshots.
type upkeepService struct {
	pb.UnimplementedUpkeepServer
	site *upkeep.Site
	// scratch is where a backup's listing waits.
	scratch string
	logger  *slog.Logger
}

func (s *Server) newSite(announce func(volume uint32)) *upkeep.Site {
	r := s.registry
	return &upkeep.Site{
		Store: s.store.opened, Announce: announce, Suppliers: s.suppliers,
		Volumes: func() ([]accounts.Volume, error) {
			d, err := r.book.Since(time.Now())
			if err != nil {
				return nil, err
			}
			return d.Volumes(), nil
		},
		Open: func(entry accounts.Volume) (*home.Volume, error) {
			v, err := r.open(entry)
			if err != nil {
				return nil, err
			}
			return v, v.Refresh()
		},
		Hold: s.store.holdCollection,
	}
}

func seconds(n uint32) time.Duration { return time.Duration(n) * time.Second }

func (s *upkeepService) note(ctx context.Context, event string, details ...slog.Attr) {
	s.logger.LogAttrs(ctx, slog.LevelInfo, event, append(details, slog.String("by", callerOf(ctx).user.Name), slog.String("from", addressOf(ctx)))...)
}

func (s *upkeepService) Check(stream pb.Upkeep_CheckServer) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	ctx, fail := context.WithCancelCause(stream.Context())
	defer fail(nil)
	caller := check.NewCaller(stream, fail)
	var repair *upkeep.Repair
	if request.Repair {
		if repair = (&upkeep.Repair{Patience: seconds(request.Patience)}); request.Supplies {
			repair.From = check.Suppliers{caller.Supply}
		}
	}
	var found, repaired int
	if err := s.site.Check(ctx, repair, check.NewTally(func(e check.Event) error {
		if e.Finding != nil {
			if found++; e.Finding.Repaired {
				repaired++
			}
		}
		return caller.Emit(e)
	})); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	s.note(ctx, "store checked", slog.Int("damaged", found), slog.Int("repaired", repaired))
	return nil
}

func (s *upkeepService) Backup(stream pb.Upkeep_BackupServer) error {
	request, err := stream.Recv()
	if err != nil {
		return err
	}
	// Whoever has a backup can pose as the server, so even a start is worth a line.
	s.note(stream.Context(), "backup started")
	return s.site.Backup(stream, seconds(request.Patience), s.scratch)
}

func (s *upkeepService) Schedule(ctx context.Context, request *pb.ScheduleRequest) (*pb.ScheduleReply, error) {
	v, err := s.site.Open(callerOf(ctx).volume)
	if err != nil {
		return nil, err
	}
	wanted := home.Schedule{Name: request.Schedule.GetName(), Every: seconds(request.Schedule.GetEvery()), Keep: int(request.Schedule.GetKeep())}
	if err := v.Schedules.Set(ctx, wanted); err != nil {
		return nil, err
	}
	s.note(ctx, "schedule set", slog.String("volume", request.Volume), slog.String("name", wanted.Name), slog.Duration("every", wanted.Every), slog.Int("keep", wanted.Keep))
	return s.Schedules(ctx, nil)
}

func (s *upkeepService) Schedules(ctx context.Context, _ *pb.SchedulesRequest) (*pb.ScheduleReply, error) {
	v, err := s.site.Open(callerOf(ctx).volume)
	if err != nil {
		return nil, err
	}
	schedules, err := v.Schedules.List(ctx)
	reply := new(pb.ScheduleReply)
	for _, one := range schedules {
		reply.Schedules = append(reply.Schedules, &pb.SnapshotSchedule{Name: one.Name, Every: uint32(one.Every / time.Second), Keep: uint32(one.Keep)})
	}
	return reply, err
}
