package server

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// retentionService takes caches' pins, and lets administrators release those and collect.
type retentionService struct {
	pb.UnimplementedRetentionServer
	*collector
	service *service
}

func (s *retentionService) Pin(ctx context.Context, request *pb.PinRequest) (*pb.PinReply, error) {
	v, err := s.service.volume(ctx)
	if err != nil {
		return nil, err
	} else if request.Cache == 0 || len(request.Host) > volume.MaxHost {
		return nil, wire.ErrMalformed
	}
	r, err := readRegime(s.store)
	if err != nil {
		return nil, err
	}
	pin := home.Pin{User: callerOf(ctx).user.Name, Cache: request.Cache, Host: string(request.Host), Seq: request.Seq, Receipts: request.GetReceipts(), Renewed: r.atLeast(time.Now())}
	if err := v.Retention.Pin(pin, request.Receipts != nil); err != nil {
		return nil, err
	}
	receipts, err := v.Blocks.Receipts()
	return &pb.PinReply{Receipts: receipts}, err
}

func describePin(p home.Pin) *pb.CachePin {
	return &pb.CachePin{Cache: p.Cache, Host: []byte(p.Host), User: p.User, Seq: p.Seq, Renewed: p.Renewed.Unix(), Ends: p.Renewed.Add(home.PinLife).Unix()}
}

func sendPins(stream grpc.ServerStreamingServer[pb.CachePin], pins []home.Pin, err error) error {
	for i := 0; i < len(pins) && err == nil; i++ {
		err = stream.Send(describePin(pins[i]))
	}
	return err
}

func (s *retentionService) ListPins(_ *pb.ListPinsRequest, stream pb.Retention_ListPinsServer) error {
	v, err := s.service.volume(stream.Context())
	if err != nil {
		return err
	}
	pins, err := v.Retention.Pins(time.Now())
	return sendPins(stream, pins, err)
}

func (s *retentionService) ReleasePins(request *pb.ReleasePinsRequest, stream pb.Retention_ReleasePinsServer) error {
	v, err := s.service.volume(stream.Context())
	if err != nil {
		return err
	}
	chosen := func(p home.Pin) bool { return slices.Contains(request.Caches, p.Cache) }
	pins, err := v.Retention.ReleasePins(time.Now(), chosen)
	for i := 0; i < len(pins) && err == nil; i++ {
		s.logger.Info("pin released", "volume", request.Volume, "host", pins[i].Host, "user", pins[i].User, "by", callerOf(stream.Context()).user.Name)
	}
	return sendPins(stream, pins, err)
}

func (s *retentionService) Collect(request *pb.CollectRequest, stream pb.Retention_CollectServer) error {
	const mostPinsShown = 20
	ctx := stream.Context()
	if request.Only != "" {
		if d, err := s.registry.book.Since(time.Now()); err != nil {
			return err
		} else if _, err := d.Volume(request.Only); err != nil {
			return err
		}
	}
	one := &round{only: request.Only, report: func(name string, c home.Collected, failed error) error {
		described := &pb.CollectedVolume{Name: name, Horizon: c.Horizon, Versions: c.Versions, Blocks: c.Blocks, Bytes: c.Bytes}
		for _, p := range c.HeldBy[:min(len(c.HeldBy), mostPinsShown)] {
			described.HeldBy = append(described.HeldBy, describePin(p))
		}
		if failed != nil {
			described.Problem = failed.Error()
		}
		return stream.Send(&pb.CollectReply{Volume: described})
	}}
	begin := func() (bool, error) {
		r, err := readRegime(s.store)
		if request.Keep != nil {
			r.history = time.Duration(min(*request.Keep, uint64(math.MaxInt64/time.Second))) * time.Second
		}
		one.CollectOptions = home.CollectOptions{Now: time.Now(), History: r.history, Patience: pinPatience}
		s.logger.Info("collection started", "history", r.history, "by", callerOf(ctx).user.Name, "from", addressOf(ctx))
		return true, err
	}
	for told := false; ; told = true {
		if err := s.collect(ctx, one, begin); err == nil {
			return stream.Send(&pb.CollectReply{Freed: one.freed, DeletedVolumes: uint32(one.deletedVolumes), Kept: uint64(one.History / time.Second)})
		} else if !errors.Is(err, kv.ErrLeased) {
			return err
		} else if !told {
			if err := stream.Send(&pb.CollectReply{Waiting: true}); err != nil {
				return err
			}
		}
		select {
		case <-time.After(250 * time.Millisecond):
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
}
