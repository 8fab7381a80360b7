package testbed

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// A PacketShape describes a link that carries IP packets, so that the kernel's own TCP runs over it.
type PacketShape struct {
	// Down and Up count whole packets. Neither is zero.
	Down, Up  Rate
	RoundTrip time.Duration
	// Loss is the part of the packets that is lost at random, in each direction.
	Loss float64
}

// longestQueue is how long a packet may wait for the link. One that would wait longer is dropped.
const longestQueue = 200 * time.Millisecond

// String gives the shape as in "20/3 Mb/s, 600 ms, 1 % loss".
func (s PacketShape) String() string {
	return fmt.Sprintf("%g/%g Mb/s, %d ms, %.3g %% loss",
		float64(s.Down)/float64(Mbps), float64(s.Up)/float64(Mbps), s.RoundTrip.Milliseconds(), 100*s.Loss)
}

// A PacketLink passes packets between two devices, each of whose reads and writes is one packet.
type PacketLink struct {
	near, far io.ReadWriteCloser
	up, down  atomic.Int64
	running   sync.WaitGroup
}

// NewPacketLink starts a link between a client's device and a server's. The seed chooses the packets that are lost.
func NewPacketLink(near, far io.ReadWriteCloser, s PacketShape, seed uint64) *PacketLink {
	l := &PacketLink{near: near, far: far}
	l.carry(near, far, s, s.Up, rand.New(rand.NewPCG(seed, 1)), &l.up)
	l.carry(far, near, s, s.Down, rand.New(rand.NewPCG(seed, 2)), &l.down)
	return l
}

// Traffic returns the bytes of the packets that have been delivered.
func (l *PacketLink) Traffic() Traffic { return Traffic{l.up.Load(), l.down.Load()} }

// Close closes the devices.
func (l *PacketLink) Close() {
	_, _ = l.near.Close(), l.far.Close()
	l.running.Wait()
}

type packet struct {
	data    []byte
	arrival time.Time
}

func (l *PacketLink) carry(from io.Reader, to io.Writer, s PacketShape, rate Rate, random *rand.Rand, count *atomic.Int64) {
	const mostInFlight, largestPacket = 1 << 16, 1 << 16
	inFlight := make(chan packet, mostInFlight)
	l.running.Go(func() {
		defer close(inFlight)
		// free is when the link will have sent all that it has taken.
		var free time.Time
		for buffer := make([]byte, largestPacket); ; {
			size, err := from.Read(buffer)
			if err != nil {
				return
			}
			now := time.Now()
			if free.Sub(now) > longestQueue {
				continue
			} else if free.Before(now) {
				free = now
			}
			// A packet that is lost on the way has still taken its turn.
			free = free.Add(time.Duration(size) * 8 * time.Second / time.Duration(rate))
			if random.Float64() >= s.Loss {
				inFlight <- packet{bytes.Clone(buffer[:size]), free.Add(s.RoundTrip / 2)}
			}
		}
	})
	l.running.Go(func() {
		for p := range inFlight {
			time.Sleep(time.Until(p.arrival))
			if _, err := to.Write(p.data); err == nil {
				count.Add(int64(len(p.data)))
			}
		}
	})
}
