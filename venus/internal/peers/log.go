package peers

import (
	"context"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// mostBundle bounds what one bundle can make a host hold.
const mostBundle = 256 << 20

// A Log is the names that one user's hosts pass each other, in bundles that only it can read.
type Log interface {
	Offline() bool
	// Position fails while the host takes no bundles.
	Position() (volume.Position, error)
	Give(ctx context.Context, after volume.Position, offline bool, send func([]byte) error) error
	Taker() func(context.Context, []byte) error
}

func (s *service) Follow(request *pb.PeerFollowRequest, stream pb.Peer_FollowServer) error {
	who, err := s.caller(stream.Context())
	if err != nil {
		return err
	} else if !who.Own || s.group.Log == nil {
		return status.Error(codes.PermissionDenied, "names pass only between hosts with one key")
	} else if transport.CallersRules(stream.Context()) != volume.Rules {
		return status.Error(codes.PermissionDenied, "the two hosts merge changes by different rules; upgrade cfs on both")
	}
	after, err := volume.DecodePosition(request.After)
	if err != nil {
		return errMalformed
	}
	return s.group.Log.Give(stream.Context(), after, request.Offline, func(bundle []byte) (err error) {
		for len(bundle) > 0 && err == nil {
			size := min(len(bundle), messageSize)
			err, bundle = stream.Send(&pb.BundlePart{Data: bundle[:size], Last: size == len(bundle)}), bundle[size:]
		}
		return err
	})
}

// followLog takes an own host's bundles for as long as the connection lasts.
func (g *Group) followLog(ctx context.Context, client pb.PeerClient) {
	retry := wake.Backoff{First: 100 * time.Millisecond, Longest: 5 * time.Second}
	for ctx.Err() == nil {
		// What the peer sends depends on whether this host is offline, so a change asks anew.
		asking, changed := context.WithCancel(ctx)
		offline := g.Log.Offline()
		go func() {
			_ = g.Link.Changed.Until(asking, func() bool { return g.Log.Offline() != offline })
			changed()
		}()
		err := g.takeBundles(asking, client, offline)
		if asking.Err() != nil {
			retry.Reset()
		} else {
			g.Logger.Debug("cannot follow a peer's log", "error", err)
		}
		changed()
		retry.Sleep(ctx)
	}
}

func (g *Group) takeBundles(ctx context.Context, client pb.PeerClient, offline bool) error {
	after, err := g.Log.Position()
	if err != nil {
		return err
	}
	stream, err := client.Follow(ctx, &pb.PeerFollowRequest{After: after.Encode(), Offline: offline})
	take := g.Log.Taker()
	for bundle := []byte(nil); err == nil; {
		var part *pb.BundlePart
		if part, err = stream.Recv(); err != nil {
			break
		} else if bundle = append(bundle, part.Data...); len(bundle) > mostBundle {
			return wire.ErrMalformed
		} else if part.Last {
			err, bundle = take(ctx, bundle), nil
		}
	}
	return err
}

// OwnHostsAreOnline reports whether some of this user's hosts are in reach, and all of those reach the server.
func (g *Group) OwnHostsAreOnline() (some bool) {
	for _, a := range g.roster.view().byID {
		if a.who.Own && !slices.ContainsFunc(a.neighbours, func(hop routing.Hop) bool { return hop.To == routing.Home }) {
			return false
		}
		some = some || a.who.Own
	}
	return some
}
