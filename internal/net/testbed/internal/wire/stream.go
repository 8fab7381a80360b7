package wire

import (
	"context"
	"net"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
)

// A packet with no data marks the end of its stream.
type packet struct {
	data    []byte
	arrival time.Time
}

// maxPackets bounds a stream of tiny writes, which the window alone would not.
const maxPackets = 4096

type stream struct {
	wire     *Wire
	from, to *net.TCPConn
	packets  chan packet
	underWay atomic.Int64
	// arrived wakes a sender that waits for room in its window.
	arrived chan struct{}
}

// Carry passes on what from sends, and then its end. To stop it sooner, cancel
// ctx and close both connections.
func (w *Wire) Carry(ctx context.Context, from, to *net.TCPConn) error {
	s := &stream{wire: w, from: from, to: to, packets: make(chan packet, maxPackets), arrived: make(chan struct{}, 1)}
	group, ctx := errgroup.WithContext(ctx)
	defer context.AfterFunc(ctx, func() { _ = from.SetReadDeadline(time.Now()) })()
	group.Go(func() error { return s.send(ctx) })
	group.Go(func() error { return s.deliver(ctx) })
	return group.Wait()
}

func (s *stream) send(ctx context.Context) error {
	held, err := newPipe()
	if err != nil {
		return err
	}
	defer held.close()
	for {
		if err := s.awaitWindow(ctx); err != nil {
			return err
		}
		// A reset ends the stream as a close does, and no sooner.
		n := held.fill(s.from, func() int { return s.wire.Pace().readSize() })
		if err := s.wire.AwaitOpen(ctx); err != nil {
			return err
		}
		if n > 0 && s.wire.Pace() == (Pace{}) && s.underWay.Load() == 0 {
			s.wire.carried.Add(int64(n))
			if err := held.spliceTo(s.to, n); err != nil {
				return err
			}
			continue
		}
		data, err := held.take(n)
		if err != nil {
			return err
		}
		if err := s.enqueue(ctx, data); err != nil || n == 0 {
			return err
		}
	}
}

func (s *stream) awaitWindow(ctx context.Context) error {
	for s.underWay.Load() >= int64(s.wire.Pace().window()) {
		select {
		case <-s.arrived:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

func (s *stream) enqueue(ctx context.Context, data []byte) error {
	room, arrival := s.wire.reserve(len(data))
	s.underWay.Add(int64(len(data)))
	select {
	case s.packets <- packet{data, arrival}:
		return SleepUntil(ctx, room)
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (s *stream) deliver(ctx context.Context) error {
	for {
		var p packet
		select {
		case p = <-s.packets:
		case <-ctx.Done():
			return ctx.Err()
		}
		if err := SleepUntil(ctx, p.arrival); err != nil {
			return err
		}
		if err := s.wire.AwaitOpen(ctx); err != nil {
			return err
		}
		if len(p.data) == 0 {
			return s.to.CloseWrite()
		}
		// Counted first, so that whoever has read a byte finds it counted.
		s.wire.carried.Add(int64(len(p.data)))
		if _, err := s.to.Write(p.data); err != nil {
			return err
		}
		s.underWay.Add(-int64(len(p.data)))
		select {
		case s.arrived <- struct{}{}:
		default:
		}
	}
}
