package server

import (
	"cmp"
	"context"
	"crypto/ed25519"
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
	"github.com/caravanfs/caravanfs/server/internal/fairshare"
)

// limits are explained in docs/reference/limits.md.
var limits = fairshare.Limits{
	Connections: 1024, Open: 4096, Working: 32, WorkingOnConnection: 16, Heavy: 2, Waiting: 128, Unsent: 64 << 20,
	Patience: transport.DeadAfter, Strangers: 1024, Introduction: 2 * transport.DeadAfter,
}

// window is how much a client may send on one call before the server reads it.
// Left to itself, gRPC lets that grow to 16 MiB.
const window = 2 << 20

var errStopping = errors.New("the server is stopping")

// A guard is a gRPC server whose handlers run only as the rules allow, and
// within their user's share.
type guard struct {
	*grpc.Server
	book     *accounts.Book
	gate     *fairshare.Gate
	logger   *slog.Logger
	calls    *callMetrics
	refusals refusals
	stopping atomic.Bool

	mu      sync.Mutex
	streams map[*call]struct{}
}

func newGuard(identity ed25519.PrivateKey, book *accounts.Book, logger *slog.Logger, calls *callMetrics) (*guard, error) {
	g := &guard{book: book, gate: fairshare.NewGate(limits), logger: logger, calls: calls, streams: map[*call]struct{}{}}
	options, err := transport.ServerOptions(identity)
	g.Server = grpc.NewServer(append(options,
		grpc.WaitForHandlers(true), grpc.InTapHandle(beginCall), grpc.ForceServerCodecV2(newRequestCodec()), grpc.StatsHandler(fairshare.Replies{}),
		grpc.StaticStreamWindowSize(window), grpc.StaticConnWindowSize(4*window), grpc.MaxHeaderListSize(8<<10))...)
	return g, err
}

// beginCall runs before gRPC takes the stream's context, so that cancelling it
// also wakes a handler that waits to send or receive.
func beginCall(ctx context.Context, _ *tap.Info) (context.Context, error) {
	c := new(call)
	ctx, c.end = context.WithCancelCause(ctx)
	return context.WithValue(ctx, callKey{}, c), nil
}

// RegisterService serves every method as a stream, which is the same on the
// wire. An interceptor of single calls would run only after their request had
// been read and unpacked, also for a stranger.
func (g *guard) RegisterService(service *grpc.ServiceDesc, implementation any) {
	guarded := *service
	guarded.Methods, guarded.Streams = nil, slices.Clone(service.Streams)
	for _, method := range service.Methods {
		guarded.Streams = append(guarded.Streams, grpc.StreamDesc{StreamName: method.MethodName, Handler: func(server any, stream grpc.ServerStream) error {
			reply, err := method.Handler(server, stream.Context(), stream.RecvMsg, nil)
			if err != nil {
				return err
			}
			return stream.SendMsg(reply)
		}})
	}
	for i, method := range guarded.Streams {
		guarded.Streams[i].Handler = func(server any, stream grpc.ServerStream) error {
			c := callOf(stream.Context())
			c.ServerStream, c.single = stream, !method.ClientStreams && !method.ServerStreams
			return g.serve(c, "/"+service.ServiceName+"/"+method.StreamName, func(stream grpc.ServerStream) error { return method.Handler(server, stream) })
		}
	}
	g.Server.RegisterService(&guarded, implementation)
}

func (g *guard) serve(c *call, method string, handle func(grpc.ServerStream) error) error {
	ctx, start := c.Context(), time.Now()
	user, err := g.run(c, method, handle)
	if err != nil && ctx.Err() != nil && !isOwnFault(err) {
		err = context.Cause(ctx)
	}
	answer := statusOf(err)
	g.calls.count(method, answer.Code(), c.rule.standing, time.Since(start))
	g.log(c, method, user, err, answer)
	return answer.Err()
}

func (g *guard) run(c *call, method string, handle func(grpc.ServerStream) error) (user string, err error) {
	rule, listed := rules[method]
	c.book, c.rule, c.key = g.book, rule, transport.Caller(c.Context())
	who, err := c.decide(nil)
	if who == nil {
		return "", err
	}
	switch user = who.user.Name; {
	case err != nil:
		return user, err
	case !listed:
		return user, denial("no one may make this call")
	case !rule.foreign && transport.CallersRules(c.Context()) < volume.Rules:
		return user, otherRules("this cfs merges changes by older rules than the server; upgrade cfs and mount again, and your pending work is then sent")
	case !rule.foreign && transport.CallersRules(c.Context()) > volume.Rules:
		return user, otherRules("the server merges changes by older rules than this cfs; ask its administrator to upgrade it")
	case g.stopping.Load():
		return user, errStopping
	}
	if c.share, err = g.gate.Enter(c.Context(), user); err != nil {
		return user, err
	}
	defer c.share.Leave()
	// Not all work has steps.
	defer func() { _ = c.share.Pace(c.Context()) }()
	if c.single {
		return user, handle(c)
	}
	defer g.track(c)()
	return user, transport.ReportWork(c, handle)
}

func (g *guard) track(c *call) (forget func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	g.streams[c] = struct{}{}
	return func() {
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.streams, c)
	}
}

func (g *guard) open() []*call {
	g.mu.Lock()
	defer g.mu.Unlock()
	return slices.Collect(maps.Keys(g.streams))
}

// review ends the streams that the accounts no longer allow.
func (g *guard) review() error {
	// In this order, no stream was allowed by later accounts than those that judge it.
	streams := g.open()
	allowed := make([]*caller, len(streams))
	for i, c := range streams {
		allowed[i] = c.allowed.Load()
	}
	d, err := g.book.Since(time.Now())
	if err != nil {
		return err
	}
	for i, c := range streams {
		if c.settled.Load() == d {
			continue
		} else if why := c.review(d, allowed[i]); why != nil {
			c.end(why)
		} else if allowed[i] != nil && !d.Replaced(c.key) {
			c.settled.Store(d)
		}
	}
	return nil
}

// watch reviews the streams at each change, and also often, since keys run out and notices get lost.
func (g *guard) watch(ctx context.Context) {
	changed := make(chan struct{}, 1)
	defer g.book.Watch(func() {
		select {
		case changed <- struct{}{}:
		default:
		}
	})()
	tick := time.NewTicker(accounts.Trust / 2)
	defer tick.Stop()
	for failing := false; ; {
		select {
		case <-ctx.Done():
			return
		case <-changed:
		case <-tick.C:
		}
		err := g.review()
		if err == nil {
			err = g.book.StoreSuspension()
		}
		if err != nil && !failing && ctx.Err() == nil {
			g.logger.Error("no call can be allowed until the accounts can be read", "error", err)
		} else if err == nil && failing {
			g.logger.Info("the accounts can be read again")
		}
		failing = err != nil
	}
}

// drain refuses new calls, and gives those at work until ctx ends to finish.
func (g *guard) drain(ctx context.Context) {
	g.stopping.Store(true)
	for load := g.gate.Load(); load.Working+load.Waiting > 0 && ctx.Err() == nil; load = g.gate.Load() {
		time.Sleep(5 * time.Millisecond)
	}
	for _, c := range g.open() {
		c.end(errStopping)
	}
	// The last replies have yet to reach the network. Stop cuts this short.
	flushed := make(chan struct{})
	go func() {
		g.GracefulStop()
		close(flushed)
	}()
	select {
	case <-flushed:
	case <-ctx.Done():
	case <-time.After(time.Second):
	}
}

func (g *guard) log(c *call, method, user string, err error, answer *status.Status) {
	ctx, level, message := c.Context(), slog.LevelDebug, "call"
	if isOwnFault(err) {
		level, message = slog.LevelError, "a call failed"
	} else if isRefusal(err, answer.Code()) && g.refusals.isNews(refusal{cmp.Or(user, siteOf(ctx)), answer.Code()}) {
		level, message = slog.LevelWarn, "a call was refused"
	}
	if g.logger.Enabled(ctx, level) {
		var volume string
		if who := c.allowed.Load(); who != nil {
			volume = who.volume.Name
		}
		g.logger.Log(ctx, level, message, "method", method, "user", user, "key", rpc.Fingerprint(c.key), "volume", volume,
			"from", addressOf(ctx), "code", answer.Code().String(), "error", err)
	}
}
