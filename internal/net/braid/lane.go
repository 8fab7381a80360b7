package braid

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/sockopt"
)

// A lane's dialler sends the greeting and the trunk's name, and the listener answers with the greeting.
// Its last byte is the version. TLS never begins with its first.
const greeting = "cfs-lane\x01"

// A lane is one of a Conn's connections, whose lock guards it.
type lane struct {
	net.Conn
	// unacked has the frames that the other side's kernel may lack, and written counts all bytes so far.
	unacked []transit
	written uint64
	// stuck says that its oldest frame is overdue, and retired that it takes no more.
	stuck, retired bool
	// lost is how many packets it had sent again at the last look.
	lost uint32
}

// A transit is a frame on a lane.
type transit struct {
	frame
	since time.Time
	// end is how many bytes the lane has carried once the frame has arrived.
	end uint64
	// repeated says that it has been given to another lane too.
	repeated bool
}

// open adds a lane. Not getting one is no failure: the listener may be old, or one of several behind one address.
func (c *Conn) open(hello []byte) {
	conn, err := c.dial(c.life)
	if err == nil {
		context.AfterFunc(c.life, func() { _ = conn.Close() })
		_, err = conn.Write(hello)
	}
	answer := make([]byte, len(greeting))
	if err == nil {
		_, err = io.ReadFull(conn, answer)
	}
	if err != nil || string(answer) != greeting || !c.attach(conn) {
		if conn != nil {
			_ = conn.Close()
		}
		c.mu.Lock()
		c.refused = true
		c.mu.Unlock()
	}
	c.countJoining(-1)
}

func (c *Conn) countJoining(by int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.joining += by
	c.canRead.Broadcast()
}

// openUpTo needs the lock.
func (c *Conn) openUpTo(lanes int) {
	for c.dial != nil && !c.refused && !c.closed && len(c.lanes)+c.joining < min(lanes, mostLanes) {
		c.joining++
		go c.open(slices.Concat([]byte(greeting), c.name))
	}
}

// attach makes a connection a lane, and reports whether it could.
func (c *Conn) attach(conn net.Conn) bool {
	sockopt.TuneLane(conn)
	state, known := sockopt.StateOf(conn)
	c.mu.Lock()
	defer c.mu.Unlock()
	// Lanes that the dialler has closed may still be here.
	if !known || len(c.lanes) >= 2*mostLanes || c.problem() != nil {
		return false
	}
	l := &lane{Conn: conn, written: state.Written}
	if c.lanes = append(c.lanes, l); c.early == nil {
		c.early = map[uint64][]byte{}
		c.start(state)
		go c.leaveTrunk()
	}
	go c.run(l)
	return true
}

func (c *Conn) run(l *lane) {
	defer context.AfterFunc(c.life, func() { _ = l.Close() })()
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		if err := c.send(l); err != nil {
			c.fail(err)
		}
	}()
	if err := c.receive(l); !errors.Is(err, io.EOF) {
		c.fail(err)
	}
	c.mu.Lock()
	l.retired = true
	c.canSend.Broadcast()
	c.mu.Unlock()
	<-sent
	_ = l.Close()
	c.mu.Lock()
	c.lanes = slices.DeleteFunc(c.lanes, func(other *lane) bool { return other == l })
	c.mu.Unlock()
	c.wakeAll()
}

func (c *Conn) send(l *lane) error {
	for {
		// A frame is taken only once it can leave, or it would wait here while other lanes are free.
		if err := sockopt.AwaitRoom(l.Conn); err != nil {
			return err
		}
		f, more := c.take(l)
		if !more {
			closeWrite(l.Conn)
			return nil
		} else if _, err := l.Write(f.encode()); err != nil {
			return err
		}
	}
}

// take waits for a lane's next frame, and reports false if it is to end.
func (c *Conn) take(l *lane) (f frame, more bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for ; ; c.canSend.Wait() {
		switch {
		case l.retired || c.life.Err() != nil || c.closed && len(c.unsent) == 0:
			return f, false
		case !c.inUse(l):
			continue
		case c.notice > 0:
			f, c.notice = frame{number: c.notice}, 0
		case len(c.again) > 0 && !l.stuck:
			f, c.again = c.again[0], c.again[1:]
		case len(c.unsent) > 0:
			size := min(len(c.unsent), largestFrame)
			f, c.unsent, c.sent = frame{c.sent, bytes.Clone(c.unsent[:size])}, c.unsent[size:], c.sent+1
			c.canSend.Broadcast()
		default:
			continue
		}
		l.written += uint64(headSize + len(f.data))
		l.unacked = append(l.unacked, transit{frame: f, since: time.Now(), end: l.written})
		c.noteTraffic(len(f.data))
		c.keepWatch()
		return f, true
	}
}

func (c *Conn) receive(l *lane) error {
	for r := bufio.NewReaderSize(l, 2*largestFrame); ; {
		f, err := readFrame(r)
		if err != nil {
			return err
		}
		c.mu.Lock()
		// What is missing is never behind this frame on the lane that it was first given to.
		for len(f.data) > 0 && f.number >= c.next+mostAhead && c.problem() == nil {
			c.canRead.Wait()
		}
		if len(f.data) == 0 {
			c.openUpTo(int(min(f.number, mostLanes)))
		} else if f.number >= c.next && c.problem() == nil {
			c.early[f.number] = f.data
			c.noteTraffic(len(f.data))
			c.canRead.Broadcast()
		}
		c.mu.Unlock()
	}
}
