package braid

import (
	"cmp"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/net/sockopt"
)

// Each side decides how many lanes it sends on. It takes more while data waits and the link's queue stays short,
// for then loss is the limit. A long queue means that the link is full, whoever fills it, and it goes back towards one.

const (
	mostLanes = 32
	// Below the round trip near, TCP recovers from a loss too quickly for lanes to gain.
	near = 5 * time.Millisecond
	// After restAfter with fewer bytes than chatter, only one lane is kept.
	restAfter = 10 * time.Second
	chatter   = 16 << 10
)

// steering is guarded by the Conn's lock.
type steering struct {
	// width is how many lanes this side sends on.
	width int
	// shortest is the round trip of an empty link, and roundTrip the present one.
	shortest, roundTrip time.Duration
	// steered is when the width was last decided, and lastLoss when a lane last lost a packet.
	steered, lastLoss time.Time
	// pressed says that data has waited for a lane since then.
	pressed  bool
	watching bool
	// moved counts the bytes since the rest was last put off.
	moved   int
	resting *time.Timer
	// unwatched is how many more bytes pass on the trunk before the next look at it.
	unwatched int
	trunk     record
}

// isQueued reports whether a round trip is too long for a link that has room.
func isQueued(roundTrip, shortest time.Duration) bool {
	// Receivers put off their acknowledgements by up to 40 ms.
	const allowance = 50 * time.Millisecond
	return roundTrip > shortest+shortest/8+allowance
}

// firstWidth grows with the round trip, since a connection's rate at a given loss falls with it.
func firstWidth(shortest time.Duration) int {
	return min(max(int(shortest/(10*time.Millisecond)), 6), mostLanes)
}

// watchTrunk is told of the bytes that pass there, and opens lanes at a loss that no queue explains.
func (c *Conn) watchTrunk(bytes int) {
	if c.dial == nil {
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.unwatched -= bytes; c.unwatched > 0 || c.early != nil {
		return
	}
	state, _ := sockopt.StateOf(c.Conn)
	if c.unwatched = largestFrame; state.Shortest < near {
		// A link that near may be so fast that looking would cost time.
		c.unwatched = 1 << 20
	}
	if c.trunk.losesAtRandom(state) {
		c.openUpTo(firstWidth(state.Shortest))
	}
}

// A record has what the looks at the trunk have found.
type record struct {
	// losses counts packets, and spells the runs of looks that found more of those lost. Losing says that the last did.
	losses uint32
	spells int
	losing bool
	// queued says that the last look before a loss found a long queue.
	queued bool
}

// losesAtRandom notes one more look.
func (r *record) losesAtRandom(state sockopt.State) bool {
	losses, wasLosing := state.Resent+state.OutOfOrder, r.losing
	r.losses, r.losing = losses, losses > r.losses
	if !r.losing {
		// A receiver sends too little for its own round trip to show a new queue. The other one does, until a loss spoils it.
		r.queued = isQueued(state.ReceiversRoundTrip, state.Shortest)
		return false
	} else if !wasLosing {
		r.spells++
	}
	const convincing = 4
	return state.Shortest >= near && !isQueued(state.RoundTrip, state.Shortest) && (!r.queued || r.spells >= convincing)
}

// The rest needs the Conn's lock, unless it says that it takes it.

func (c *Conn) start(first sockopt.State) {
	c.shortest, c.roundTrip = first.Shortest, first.RoundTrip
	if trunk, known := sockopt.StateOf(c.Conn); known {
		c.shortest = min(c.shortest, trunk.Shortest)
	}
	c.width, c.steered, c.lastLoss = firstWidth(c.shortest), time.Now(), time.Now()
	c.resting = time.AfterFunc(restAfter, c.narrow)
}

func (c *Conn) noteTraffic(bytes int) {
	if c.moved += bytes; c.moved >= chatter {
		c.moved = 0
		c.resting.Reset(restAfter)
	}
}

// narrow closes all lanes but one of a Conn that is idle. It takes the lock.
func (c *Conn) narrow() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.width, c.refused = firstWidth(c.shortest), false
	if c.dial == nil {
		return
	}
	kept := slices.IndexFunc(c.lanes, func(l *lane) bool { return !l.stuck && !l.retired })
	for i, l := range c.lanes {
		l.retired = l.retired || i != kept && kept >= 0
	}
	c.canSend.Broadcast()
}

// inUse reports whether a lane is one of those that this side sends on. One that is stuck is passed over, unless all are.
func (c *Conn) inUse(l *lane) bool {
	sound := 0
	for _, other := range c.lanes {
		if other == l && !l.stuck {
			return sound < c.width
		} else if !other.stuck && !other.retired {
			sound++
		}
	}
	return sound == 0
}

// keepWatch looks at the lanes for as long as something is on its way.
func (c *Conn) keepWatch() {
	if c.watching {
		return
	}
	c.watching = true
	time.AfterFunc(max(10*time.Millisecond, c.shortest/8), func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.watching = false
		if c.look(time.Now()) && c.life.Err() == nil {
			c.keepWatch()
		}
		c.canSend.Broadcast()
	})
}

// look reports whether any frame is still on its way.
func (c *Conn) look(now time.Time) (busy bool) {
	var roundTrips []time.Duration
	for _, l := range c.lanes {
		if len(l.unacked) == 0 {
			continue
		}
		state, known := sockopt.StateOf(l.Conn)
		if !known {
			continue
		}
		roundTrips, c.shortest = append(roundTrips, state.RoundTrip), min(c.shortest, state.Shortest)
		if state.Resent > l.lost {
			l.lost, c.lastLoss = state.Resent, now
		}
		l.unacked = slices.DeleteFunc(l.unacked, func(t transit) bool { return t.end <= state.Acked })
		c.rescue(l, now)
		busy = busy || len(l.unacked) > 0
	}
	if len(roundTrips) > 0 {
		slices.Sort(roundTrips)
		c.roundTrip = roundTrips[len(roundTrips)/2]
	}
	c.pressed = c.pressed || len(c.unsent) >= mostUnsent/2
	if now.Sub(c.steered) > 2*c.roundTrip {
		c.steer(now)
	}
	return busy
}

// rescue gives other lanes the frames of one that is slow to mend a loss, since the whole stream waits for those.
func (c *Conn) rescue(l *lane, now time.Time) {
	// A frame may wait one round trip to leave, and a loss takes another to mend.
	overdue := 5*c.roundTrip/2 + 20*time.Millisecond
	l.stuck = len(l.unacked) > 0 && now.Sub(l.unacked[0].since) > overdue
	// While the link has other work, a copy would only take the place of that.
	spare := len(c.unsent) == 0 && !isQueued(c.roundTrip, c.shortest)
	if !l.stuck || !spare && now.Sub(l.unacked[0].since) < 2*overdue {
		return
	}
	for i := range l.unacked {
		// On a link that has gone silent every lane is stuck, and copies would only pile up.
		if t := &l.unacked[i]; !t.repeated && len(c.again) < mostLanes && now.Sub(t.since) > c.roundTrip {
			t.repeated, c.again = true, append(c.again, t.frame)
		}
	}
	slices.SortFunc(c.again, func(a, b frame) int { return cmp.Compare(a.number, b.number) })
}

func (c *Conn) steer(now time.Time) {
	lossy := now.Sub(c.lastLoss) < 8*c.roundTrip
	switch {
	case isQueued(c.roundTrip, c.shortest):
		c.width = max(1, min(c.width-1, c.width*3/4))
	case c.pressed && lossy && len(c.lanes) >= c.width:
		c.width = min(mostLanes, c.width+1+c.width/2)
	}
	// A few more stand in for those that are stuck.
	if wanted := min(mostLanes, c.width+1+c.width/4); c.pressed && wanted > len(c.lanes) {
		if c.openUpTo(wanted); c.dial == nil {
			c.notice = uint64(wanted)
		}
	}
	c.steered, c.pressed = now, false
}
