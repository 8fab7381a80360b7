package remote

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

func (s *session) Fetch(ctx context.Context, wants []blockstream.Want, take func(int, blockstream.Parcel)) error {
	return s.call(ctx, true, func(ctx context.Context) error {
		effort := blockstream.EffortFor(s.meter.Estimate().Rate)
		stream, err := s.client.Fetch(ctx, &pb.FetchRequest{Volume: s.server.Volume, Wants: blockstream.EncodeWants(wants...), Effort: uint32(effort)})
		if err != nil {
			return err
		}
		in, err := blockstream.Receive(stream.Recv, effort != blockstream.Plain)
		for i := 0; err == nil; i++ {
			var p blockstream.Parcel
			p, err = in.Next()
			switch ended := errors.Is(err, io.EOF); {
			case ended && i == len(wants):
				return nil
			case ended || err == nil && i == len(wants):
				err = wire.ErrMalformed
			case err == nil:
				take(i, p)
			}
		}
		return cmp.Or(in.Broken(), err)
	})
}

func (s *session) Missing(ctx context.Context, blocks []content.Ref) ([]bool, error) {
	return s.missing(ctx, blocks, false)
}

func (s *session) missing(ctx context.Context, blocks []content.Ref, spare bool) (missing []bool, err error) {
	for page := range slices.Chunk(blocks, blockstream.MaxWants) {
		request := &pb.MissingRequest{Volume: s.server.Volume, Blocks: blockstream.EncodeRefs(page), Spare: spare}
		reply, err := ask(ctx, s, s.client.Missing, request)
		answers, err := oneEach(reply.GetMissing(), page, err)
		if err != nil {
			return nil, err
		}
		s.room.Store(reply.Room)
		missing = append(missing, answers...)
	}
	return missing, nil
}

// RoomAt returns how many more bytes a home would take as of its last answer to Missing, if there is a limit.
func RoomAt(home Home) (room int64, limited bool) {
	if s, ok := home.(*session); ok {
		if room := s.room.Load(); room != nil {
			return int64(min(*room, math.MaxInt64)), true
		}
	}
	return 0, false
}

// A filler passes the blocks of an upload to put.
type filler = func(put func(blockstream.Want, blockstream.Parcel) error) error

func (s *session) Store(ctx context.Context, yield func(), fill filler) error {
	s.storing.Lock()
	defer s.storing.Unlock()
	return s.store(ctx, &s.pace, yield, fill)
}

// StoreBeside is Store for a little that is not to wait until another upload has ended.
func (k *Keepers) StoreBeside(ctx context.Context, yield func(), fill filler) error {
	return k.store(ctx, new(pacer), yield, fill)
}

func (s *session) store(ctx context.Context, pace *pacer, yield func(), fill filler) error {
	return s.call(ctx, false, func(ctx context.Context) error {
		stream, err := s.client.Store(ctx)
		if err != nil {
			return err
		}
		effort := blockstream.EffortFor(s.meter.Up.Bound(pace.rate(s.meter.Estimate().Rate)))
		up := startUpload(stream, pace, s.meter.Estimate().RoundTrip, yield)
		err = stream.Send(&pb.StoreRequest{Volume: s.server.Volume, Compressed: effort != blockstream.Plain})
		out := blockstream.NewWriter(blockstream.Sink(up.send), effort)
		if err == nil {
			err = fill(func(want blockstream.Want, p blockstream.Parcel) error {
				if err := out.Put(blockstream.Parcel{Form: blockstream.Label, Data: blockstream.EncodeWants(want)}); err != nil {
					return err
				}
				return out.Put(p)
			})
		}
		// A send fails with EOF when the stream has ended; its receiving side knows why.
		if err = errors.Join(err, out.Close()); err != nil && !errors.Is(err, io.EOF) {
			return err
		}
		return up.finish()
	})
}

// A pacer keeps an upload from filling the link's queues, where it would delay
// every request behind it. It grows its window while answers come promptly.
type pacer struct {
	window int
	// bytes and seconds describe the last upload that was large enough to tell.
	bytes, seconds float64
}

const (
	leastWindow = 4 << 10
	mostWindow  = 8 << 20
)

func (p *pacer) rate(guess float64) float64 {
	if p.seconds == 0 {
		return guess
	}
	return p.bytes / p.seconds
}

type sent struct {
	at   time.Time
	size int
}

// An upload is one paced Store stream.
type upload struct {
	stream    pb.Volumes_StoreClient
	pace      *pacer
	roundTrip time.Duration
	yield     func()

	answers chan time.Time
	// end is why answers was closed.
	end      error
	unheard  []sent
	inFlight int
	total    int
	start    time.Time
	// waited is the time spent on the link, rather than on making what it carries.
	waited time.Duration
}

func startUpload(stream pb.Volumes_StoreClient, pace *pacer, roundTrip time.Duration, yield func()) *upload {
	pace.window = max(pace.window, 8*leastWindow)
	u := &upload{stream: stream, pace: pace, roundTrip: roundTrip, yield: yield, answers: make(chan time.Time, 1024), start: time.Now()}
	go func() {
		defer close(u.answers)
		for {
			if _, u.end = stream.Recv(); u.end != nil {
				return
			}
			select {
			case u.answers <- time.Now():
			case <-stream.Context().Done():
			}
		}
	}()
	return u
}

func (u *upload) send(data []byte) error {
	defer func(start time.Time) { u.waited += time.Since(start) }(time.Now())
	for len(data) > 0 {
		for len(u.answers) > 0 || u.inFlight >= u.pace.window || len(u.unheard) >= cap(u.answers) {
			if !u.hear() {
				return io.EOF
			}
		}
		u.yield()
		size := min(len(data), u.pace.window/4, content.ChunkSize)
		u.unheard, u.inFlight, u.total = append(u.unheard, sent{time.Now(), size}), u.inFlight+size, u.total+size
		if err := u.stream.Send(&pb.StoreRequest{Data: data[:size]}); err != nil {
			return err
		}
		data = data[size:]
	}
	return nil
}

// hear waits for one answer, and reports false at the stream's end.
func (u *upload) hear() bool {
	const tolerated = 100 * time.Millisecond
	at, ok := <-u.answers
	if ok && len(u.unheard) > 0 {
		first := u.unheard[0]
		if at.Sub(first.at) > 3*u.roundTrip/2+tolerated {
			u.pace.window = max(leastWindow, u.pace.window-first.size/2)
		} else if u.inFlight >= u.pace.window/2 {
			u.pace.window = min(mostWindow, u.pace.window+first.size)
		}
		u.unheard, u.inFlight = u.unheard[1:], u.inFlight-first.size
	}
	return ok
}

func (u *upload) finish() error {
	_ = u.stream.CloseSend() // never fails
	end := time.Now()
	for u.hear() {
	}
	if took := time.Since(u.start); u.total > 64<<10 {
		u.pace.bytes, u.pace.seconds = float64(u.total), max(u.waited+time.Since(end)-u.roundTrip, took/8).Seconds()
	}
	if errors.Is(u.end, io.EOF) {
		return nil
	}
	return u.end
}
