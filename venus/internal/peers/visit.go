package peers

import (
	"context"
	"crypto/ed25519"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/probe"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

const (
	dialPatience = 5 * time.Second
	// Meetings come soon while the peer is new or its link seems to have changed, and else slow down to meetEvery.
	meetSoon  = 300 * time.Millisecond
	meetEvery = 10 * time.Second
)

// An acquaintance is a peer as of one meeting, and the connection to it.
type acquaintance struct {
	contact *contact
	client  pb.PeerClient
	meter   *transport.Meter
	end     context.CancelCauseFunc

	who  Identity
	id   routing.ID
	host string
	link routing.Link
	// measured is false while the link's rate is a guess.
	measured   bool
	neighbours routing.Route
}

// drop ends the connection for a fault of the peer's.
func (a acquaintance) drop(why error) {
	a.end(why)
	a.contact.suspend(a, verdictOn(why))
}

// A visitor keeps one connection's acquaintance up to date.
type visitor struct {
	acquaintance
	group      *Group
	key        ed25519.PublicKey
	roundTrips []time.Duration
	probes     schedule
	// lastRate is what the last probe found, and probedAt the round trip then.
	lastRate float64
	probedAt time.Duration
}

// visit connects to a contact, and returns why the connection ended.
func visit(c *contact) error {
	ctx, end := context.WithCancelCause(c.ctx)
	defer end(nil)
	dialer := rpc.Dialer{Address: c.address, Key: c.group.Key, Meter: new(transport.Meter)}
	conn, key, err := dialer.DialPeer(ctx, dialPatience)
	if err != nil {
		return err
	}
	defer func() { _ = conn.Close() }()
	v := visitor{acquaintance: acquaintance{contact: c, client: pb.NewPeerClient(conn), meter: dialer.Meter, end: end}, group: c.group, key: key}
	// The first call also pays for setting the connection up.
	err = v.meet(ctx)
	var following sync.WaitGroup
	defer following.Wait()
	if err == nil && v.who.Own && c.group.Log != nil {
		client := v.client
		following.Go(func() { c.group.followLog(ctx, client) })
	}
	pauses := wake.Backoff{First: meetSoon, Longest: meetEvery}
	for err == nil {
		if err = v.meet(ctx); err == nil {
			c.meet(ctx, v.acquaintance)
			err = v.measure(ctx)
		}
		if err == nil {
			c.meet(ctx, v.acquaintance)
			pause := pauses.Next()
			if differ(v.roundTrips[len(v.roundTrips)-1], v.link.RoundTrip) {
				pause = meetSoon
			}
			wake.Sleep(ctx, pause)
		}
	}
	end(err)
	return context.Cause(ctx)
}

// meet checks the peer's rights each time, since its ticket runs out.
func (v *visitor) meet(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, 2*transport.DeadAfter)
	defer cancel()
	shown, start := v.group.gate.credentials(), time.Now()
	reply, err := v.client.Meet(ctx, shown)
	if err != nil {
		return err
	}
	v.noteRoundTrip(time.Since(start))
	if v.who, err = v.group.gate.judge(v.key, reply.Credentials); err != nil {
		return refusal{fmt.Errorf("it has no right to the volume (%w); %s", err, ticketAdvice)}
	}
	if v.id = idOf(v.key, reply.Nonce); v.id == v.group.id {
		return errSelf
	}
	v.host = string(reply.Host[:min(len(reply.Host), volume.MaxHost)])
	v.neighbours, err = decodeRoute(reply.Neighbours, v.id)
	return err
}

// noteRoundTrip keeps the least of the last few, since queues only add to one.
func (v *visitor) noteRoundTrip(took time.Duration) {
	const kept = 3
	if len(v.roundTrips) == 0 || took < v.link.RoundTrip || v.group.asked.Load() == 0 {
		v.roundTrips = append(v.roundTrips[max(0, len(v.roundTrips)-kept+1):], took)
	}
	if v.link.RoundTrip = slices.Min(v.roundTrips); !v.measured {
		v.meter.Reset(v.link.RoundTrip)
		v.link.Rate = v.meter.Estimate().Rate
	}
}

// differ reports whether two round trips are of different links.
func differ(a, b time.Duration) bool {
	const jitter = 5 * time.Millisecond
	return max(a, b) > 2*min(a, b)+jitter
}

// measure probes the links to the peer and to the home, if that is due.
func (v *visitor) measure(ctx context.Context) error {
	g := v.group
	select {
	case g.probing <- struct{}{}:
		defer func() { <-g.probing }()
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	ctx, cancel := context.WithTimeout(ctx, transport.DeadAfter)
	defer cancel()
	largest := uint32(probe.Brief)
	if !g.Thrifty {
		largest = probe.Thorough
		defer g.home.measure(ctx)
	}
	if v.measured && differ(v.link.RoundTrip, v.probedAt) {
		v.probes, v.lastRate = schedule{}, 0
	}
	if !v.probes.due(time.Now(), g.asked.Load() > 0 || g.home.busy()) {
		return nil
	}
	rate, err := probe.Rate(v.link.RoundTrip, largest, func(request *pb.ProbeRequest) (*pb.ProbeReply, error) { return v.client.Probe(ctx, request) })
	if err != nil {
		return err
	}
	// Whatever else happens meanwhile can only slow a probe, so the better of two counts.
	v.link.Rate, v.measured = max(rate, v.lastRate, leastRate), true
	v.lastRate, v.probedAt = rate, v.link.RoundTrip
	v.probes.measured(time.Now())
	return nil
}
