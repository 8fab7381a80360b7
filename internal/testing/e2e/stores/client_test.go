package stores

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// The clients here speak the protocol themselves. A mount would hide a loss, by offering again what it still has.

const mainVolume = "main"

// A caller goes round some servers.
type caller struct {
	key       *rpc.Key
	addresses []string
	conn      *transport.Conn
}

// persist repeats a call for as long as it fails for lack of a server or a store.
func (c *caller) persist(ctx context.Context, call func(*transport.Conn) error) (err error) {
	for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
		if c.conn == nil {
			c.addresses = slices.Concat(c.addresses[1:], c.addresses[:1])
			if c.conn, err = (&rpc.Dialer{Address: c.addresses[0], Key: c.key}).Dial(ctx, transport.DeadAfter); err != nil {
				continue
			}
		}
		if err = call(c.conn); status.Code(err) != codes.Unavailable && status.Code(err) != codes.Canceled {
			return err
		}
		c.hangUp()
	}
	return ctx.Err()
}

func (c *caller) hangUp() {
	if c.conn != nil {
		_ = c.conn.Close()
	}
	c.conn = nil
}

// An ack is a server's word that an operation is in the log by a sequence number.
type ack struct {
	op  volume.ID
	seq uint64
}

// A writer rewrites a few files of its own, and reads them back.
type writer struct {
	caller
	name   string
	random *rand.Rand
	// files has the last operation that was acknowledged for each name, and data what it wrote.
	files map[string]*volume.Op
	data  map[string][]byte
	acks  []ack
	count atomic.Int64
}

// write often takes content that it has written before, which a collection may be removing just then.
func (w *writer) write(ctx context.Context, origin *volume.Origin) error {
	name, seed := fmt.Sprint(w.name, "-", w.random.IntN(4)), w.random.IntN(12)
	data := noise(seed, 3000)
	if seed%3 == 0 {
		data = slices.Concat(make([]byte, content.ChunkSize), data)
	}
	blocks, order := map[content.Ref][]byte{}, []content.Ref{}
	sums, err := content.Split(bytes.NewReader(data), func(ref content.Ref, block []byte) error {
		blocks[ref], order = slices.Clone(block), append(order, ref)
		return nil
	})
	id := origin.Next()
	op := &volume.Op{ID: id, Kind: volume.OpCreate, Node: id, To: volume.Link{Dir: volume.Root, Name: name}, New: volume.Values{Kind: volume.File, Attrs: volume.Attrs{Mode: 0o644}, Content: sums.Ref}}
	if last := w.files[name]; last != nil {
		op.Kind, op.Node, op.Set, op.Base = volume.OpUpdate, last.Node, volume.SetContent, volume.Version{Writer: last.ID, Content: last.New.Content}
	}
	for err == nil {
		var reply *pb.CommitReply
		if err = w.persist(ctx, func(conn *transport.Conn) (err error) {
			reply, err = pb.NewVolumesClient(conn).Commit(ctx, &pb.CommitRequest{Volume: mainVolume, Ops: volume.EncodeOps(op)})
			return err
		}); err == nil {
			w.files[name], w.data[name], w.acks = op, data, append(w.acks, ack{id, reply.Seq})
			w.count.Add(1)
			return nil
		} else if status.Code(err) == codes.FailedPrecondition {
			err = w.persist(ctx, func(conn *transport.Conn) error { return send(ctx, conn, order, blocks) })
		}
	}
	return err
}

func send(ctx context.Context, conn *transport.Conn, order []content.Ref, blocks map[content.Ref][]byte) error {
	stream, err := pb.NewVolumesClient(conn).Store(ctx)
	if err != nil {
		return err
	}
	// If sending fails, receiving says why.
	_ = stream.Send(&pb.StoreRequest{Volume: mainVolume})
	out := blockstream.NewWriter(blockstream.Sink(func(data []byte) error { return stream.Send(&pb.StoreRequest{Data: data}) }), blockstream.Plain)
	for _, ref := range order {
		_, _ = out.Put(blockstream.Parcel{Form: blockstream.Label, Data: blockstream.EncodeRefs([]content.Ref{ref})}), out.Put(blockstream.Parcel{Data: blocks[ref]})
	}
	for _, _ = out.Close(), stream.CloseSend(); err == nil; {
		_, err = stream.Recv()
	}
	return unlessEnd(err)
}

func unlessEnd(err error) error {
	if errors.Is(err, io.EOF) {
		return nil
	}
	return err
}

// readBack reads one of its files, which nobody else changes, so that all of it is live.
func (w *writer) readBack(ctx context.Context) error {
	for name, op := range w.files {
		return content.Copy(io.Discard, op.New.Content, func(p content.Piece) (block []byte, err error) {
			err = w.persist(ctx, func(conn *transport.Conn) error {
				block, err = fetch(ctx, conn, p.Ref)
				return err
			})
			if err != nil {
				err = fmt.Errorf("%s, block %v: %w", name, p.Ref, err)
			}
			return block, err
		})
	}
	return nil
}

func fetch(ctx context.Context, conn *transport.Conn, ref content.Ref) ([]byte, error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := pb.NewVolumesClient(conn).Fetch(ctx, &pb.FetchRequest{Volume: mainVolume, Wants: blockstream.EncodeRefs([]content.Ref{ref})})
	if err != nil {
		return nil, err
	}
	in, err := blockstream.Receive(stream.Recv, false)
	if err != nil {
		return nil, err
	}
	p, err := in.Next()
	if err != nil {
		return nil, err
	}
	return p.Open(ref, nil)
}

// A witness follows the log on one server, and pins what it has yet to read.
type witness struct {
	caller
	cache uint64

	mu sync.Mutex
	at volume.Position
	// seen has each operation's entry.
	seen map[volume.ID]uint64
}

func (w *witness) position() volume.Position {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.at
}

func (w *witness) pin(ctx context.Context, conn *transport.Conn) error {
	// It has no use for any block.
	_, err := pb.NewRetentionClient(conn).Pin(ctx, &pb.PinRequest{Volume: mainVolume, Cache: w.cache, Seq: w.position().Seq, Receipts: new(uint64(1 << 60))})
	return err
}

// follow fails if a server denies, after any fault, a position that it has shown.
func (w *witness) follow(ctx context.Context, conn *transport.Conn) error {
	stream, err := pb.NewVolumesClient(conn).Follow(ctx, &pb.FollowRequest{Volume: mainVolume, After: w.position().Encode()})
	for err == nil {
		var entry *pb.LogEntry
		if entry, err = stream.Recv(); err == nil && len(entry.Results) > 0 {
			err = w.take(entry)
		} else if err == nil {
			err = w.pin(ctx, conn)
		}
	}
	return err
}

func (w *witness) take(entry *pb.LogEntry) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	results, err := volume.DecodeResults(entry.Results)
	w.at = w.at.Next(results)
	for _, r := range results {
		if first := w.seen[r.Op]; first != 0 || r.Outcome != volume.Applied {
			return fmt.Errorf("entry %d has %+v, which was in entry %d", w.at.Seq, r, first)
		}
		w.seen[r.Op] = w.at.Seq
	}
	return err
}
