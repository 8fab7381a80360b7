package remote

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// stalledAfter ends a connection whose heartbeats arrive but whose answers do not.
const stalledAfter = time.Minute

// A Server dials the sessions for one volume, and counts their requests.
type Server struct {
	Dialer rpc.Dialer
	Volume string
	// MostBehind is how many records of the log are worth catching up on.
	MostBehind uint32
	Requests   atomic.Int64
	// PinAsked is raised when the server wants the cache's pin moved on, to PinDue if it can be.
	PinAsked wake.Signal
	PinDue   atomic.Uint64

	// last is the address of the last connection.
	last atomic.Pointer[string]
}

// A session is a Home on one connection.
type session struct {
	server *Server
	conn   *transport.Conn
	client pb.VolumesClient
	meter  *transport.Meter
	// storing lets one upload at a time use pace.
	storing sync.Mutex
	pace    pacer
	// room is what the volume's quota had left at the last Missing, or nil for no limit.
	room atomic.Pointer[uint64]

	greeted      sync.Once
	capabilities []string
	identity     atomic.Pointer[[]byte]
	// listsOnly spares the server, and its log, the standing calls that it would refuse.
	listsOnly    bool
	calls, ended atomic.Int64
	stop         context.CancelFunc
}

// Dial connects, and gives up once nothing has arrived for patience.
func (s *Server) Dial(ctx context.Context, patience time.Duration) (Home, error) {
	dialer := s.Dialer
	// That server may take connections and yet be cut off from its store, so it comes last.
	if last := s.last.Load(); last != nil {
		addresses := strings.Split(dialer.Address, ",")
		next := slices.Index(addresses, *last) + 1
		dialer.Address = strings.Join(slices.Concat(addresses[next:], addresses[:next]), ",")
	}
	conn, err := dialer.Dial(ctx, patience)
	if errors.Is(err, transport.ErrWrongServer) {
		return nil, kindError{ErrRefused, err.Error()}
	} else if err != nil {
		return nil, Offline(err)
	}
	s.last.Store(&conn.Address)
	s.PinDue.Store(0)
	session := &session{server: s, conn: conn, client: pb.NewVolumesClient(conn), meter: s.Dialer.Meter}
	ctx, session.stop = context.WithCancel(ctx)
	go session.watch(ctx)
	return session, nil
}

func (s *session) Close() error {
	s.stop()
	return s.conn.Close()
}

func (s *session) watch(ctx context.Context) {
	const chatter = 4 << 10
	tick := time.NewTicker(stalledAfter / 2)
	defer tick.Stop()
	var moved, ended int64
	for stuck := 0; stuck < 2; {
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
		total := s.meter.Sent() + s.meter.Received()
		if stuck++; s.calls.Load() == 0 || s.ended.Load() != ended || total-moved > chatter {
			stuck = 0
		}
		moved, ended = total, s.ended.Load()
	}
	_ = s.Close()
}

func (s *session) Has(c transport.Capability) bool { return slices.Contains(s.capabilities, string(c)) }

func (s *session) Deltas() bool { return true }

func (s *session) Hello(ctx context.Context) (Greeting, error) { return s.hello(ctx, nil) }

func (s *session) HelloAt(ctx context.Context, seq uint64) (Greeting, error) {
	return s.hello(ctx, &seq)
}

func (s *session) hello(ctx context.Context, at *uint64) (g Greeting, err error) {
	err = s.call(ctx, true, func(ctx context.Context) error {
		start := time.Now()
		reply, err := s.client.Hello(ctx, &pb.HelloRequest{Volume: s.server.Volume, At: at})
		if err != nil {
			return err
		}
		if reply.Rules != volume.Rules {
			return Denial("the server merges changes by older rules than this cfs; ask its administrator to upgrade it")
		}
		s.greeted.Do(func() {
			s.capabilities, s.listsOnly = reply.Capabilities, reply.Right == pb.Right_RIGHT_LIST
			s.identity.Store(&reply.Identity)
			s.meter.Reset(time.Since(start))
		})
		var errHead, errRoot error
		g.User = reply.User
		g.Identity, g.Right = reply.Identity, min(max(access.Right(reply.Right), access.NoRight), access.MayAdminister)
		g.Head, errHead = volume.DecodePosition(reply.Head)
		g.Root, errRoot = volume.DecodeNode(reply.Root)
		if errRoot == nil && (g.Root.ID != volume.Root || !g.Root.Placed()) {
			errRoot = wire.ErrMalformed
		}
		return errors.Join(errHead, errRoot)
	})
	return g, err
}

func (s *session) Follow(ctx context.Context, after volume.Position, paused bool, apply func(volume.Entry) error) error {
	inner, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := s.client.Follow(inner, &pb.FollowRequest{Volume: s.server.Volume, After: after.Encode(), MostBehind: s.server.MostBehind, Paused: paused})
	for seq := after.Seq; err == nil; {
		var message *pb.LogEntry
		if message, err = stream.Recv(); err != nil {
			break
		}
		var entry volume.Entry
		if entry.Results, err = volume.DecodeResults(message.Results); err == nil && len(entry.Results) > 0 {
			entry.Nodes, err = volume.DecodePlaced(message.Nodes)
			seq++
		}
		if message.RenewPin {
			s.server.PinDue.Store(seq)
			s.server.PinAsked.Raise()
		}
		if err == nil {
			err = apply(entry)
		}
	}
	return translate(ctx, err)
}

func (s *session) Commit(ctx context.Context, ops []*volume.Op) (seq uint64, err error) {
	request := &pb.CommitRequest{Volume: s.server.Volume, Ops: volume.EncodeOps(ops...)}
	reply, err := ask(ctx, s, s.client.Commit, request, packed(len(request.Ops))...)
	return reply.GetSeq(), err
}

func (s *session) state(seq uint64) *pb.State { return &pb.State{Volume: s.server.Volume, Seq: seq} }

func decodePage(message *pb.Nodes) (page Page, err error) {
	var errListed, errUnknown error
	if len(message.Nodes) > 0 {
		page.Nodes, err = volume.DecodePlaced(message.Nodes)
	}
	copy(page.Check[:], message.ContentCheck)
	page.Listed, errListed = volume.DecodeIDs(message.Listed)
	page.Unknown, errUnknown = volume.DecodeIDs(message.Unknown)
	return page, errors.Join(err, errListed, errUnknown)
}

type pageStream = grpc.ServerStreamingClient[pb.Nodes]

func (s *session) pages(ctx context.Context, take func(Page) error, open func(context.Context) (pageStream, error)) error {
	return s.call(ctx, true, func(ctx context.Context) error {
		stream, err := open(ctx)
		return Each(stream, err, func(message *pb.Nodes) error {
			page, err := decodePage(message)
			if err != nil {
				return err
			}
			return take(page)
		})
	})
}

func (s *session) GetAttr(ctx context.Context, seq uint64, l volume.Link, withSHA1 bool) (page Page, err error) {
	get := s.client.GetAttr
	if withSHA1 && s.Has(transport.SHA1) {
		get = s.client.GetAttrPlusSHA
	}
	err = s.call(ctx, true, func(ctx context.Context) error {
		reply, err := get(ctx, &pb.GetAttrRequest{State: s.state(seq), Id: volume.EncodeIDs([]volume.ID{l.Dir}), Name: []byte(l.Name)})
		if err == nil {
			page, err = decodePage(reply)
		}
		return err
	})
	return page, err
}

func (s *session) Validate(ctx context.Context, seq uint64, ids []volume.ID, fingerprints []uint64, withSHA1 bool, take func(Page) error) error {
	validate := s.client.ValidateAttrs
	if withSHA1 && s.Has(transport.SHA1) {
		validate = s.client.ValidateAttrsPlusSHA
	}
	return s.pages(ctx, take, func(ctx context.Context) (pageStream, error) {
		request := &pb.ValidateRequest{State: s.state(seq), Ids: volume.EncodeIDs(ids), Fingerprints: fingerprints}
		return validate(ctx, request, packed(len(request.Ids))...)
	})
}

func (s *session) List(ctx context.Context, seq uint64, l Listing, take func(Page) error) error {
	request := &pb.ListRequest{
		State: s.state(seq), Folders: volume.EncodeIDs(l.Folders), WithSha1: l.WithSHA1 && s.Has(transport.SHA1),
		Ahead: uint32(l.Ahead), FoldersAhead: uint32(l.FoldersAhead), AbbreviateFrom: uint32(l.AbbreviateFrom),
	}
	return s.pages(ctx, take, func(ctx context.Context) (pageStream, error) { return s.client.List(ctx, request) })
}

func (s *session) Conflicts(ctx context.Context, seq uint64, take func(Page) error) error {
	return s.pages(ctx, take, func(ctx context.Context) (pageStream, error) {
		return s.client.Conflicts(ctx, &pb.ConflictsRequest{State: s.state(seq)})
	})
}
