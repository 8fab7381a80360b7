package site

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/server/internal/datadir"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/logdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
)

const (
	// Writes are sent once the log has been still for a while, or the oldest has waited long enough.
	// Rounds are then few and full, and a burst of writes has the disk to itself.
	stillFor  = time.Second
	longest   = 5 * time.Second
	watchStep = 100 * time.Millisecond

	// A round is sized to take about roundTime, since a broken link loses all of it.
	roundTime   = 2 * time.Second
	leastBlocks = 16
	firstRetry  = 20 * time.Millisecond
	lastRetry   = 10 * time.Second

	// cramped is the free room below which freed blocks are erased at once.
	cramped = 1 << 30
)

// A pace knows since when writes have been waiting, and says when they should go.
type pace struct {
	shipper *logdisk.Shipper
	due     chan struct{}

	mu sync.Mutex
	// The log reached seq at changed. The oldest write past protected came at oldest, and any past the last cut after cut.
	seq, protected       uint64
	changed, oldest, cut time.Time
	waiters              int
	problem              error
}

func newPace(shipper *logdisk.Shipper) *pace {
	return &pace{shipper: shipper, due: make(chan struct{}, 1), protected: shipper.Protected()}
}

// look returns the age of the oldest write that is not protected, and whether it is time to send it.
func (p *pace) look() (age time.Duration, due bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	now, protected, seq := time.Now(), p.shipper.Protected(), p.shipper.Log.Seq()
	if seq != p.seq {
		p.seq, p.changed = seq, now
	}
	if protected != p.protected {
		p.protected, p.oldest = protected, p.cut
	}
	if seq == protected {
		p.oldest = time.Time{}
		return 0, false
	} else if p.oldest.IsZero() {
		p.oldest = now
	}
	age = max(now.Sub(p.oldest), 1)
	return age, p.waiters > 0 || now.Sub(p.changed) >= stillFor || age >= longest
}

func (p *pace) watch(ctx context.Context) {
	for sleep(ctx, watchStep, nil) {
		if _, due := p.look(); due {
			ring(p.due)
		}
	}
}

func (p *pace) with(change func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	change()
}

// hurry sends writes at once, until it is released.
func (p *pace) hurry() (release func()) {
	p.with(func() { p.waiters++ })
	ring(p.due)
	return func() { p.with(func() { p.waiters-- }) }
}

// ship runs the site's rounds.
func (s *Site) ship() {
	trouble := nag{logger: s.logger, message: "new writes are not being protected"}
	blocks, retry := 4*leastBlocks, wake.Backoff{First: firstRetry, Longest: lastRetry}
	for began := (time.Time{}); s.life.Err() == nil; {
		err := s.heed(s.shipper.Finish(s.life))
		// Only a round that was cut off at its size says how fast the links are.
		if took := time.Since(began); err == nil && !began.IsZero() && took > 2*roundTime {
			blocks = max(blocks/2, leastBlocks)
		} else if err == nil && s.shipper.Shipping() && took < roundTime/2 {
			blocks = min(2*blocks, protocol.MaxBlocks)
		}
		begun := false
		if err == nil {
			age, due := s.pace.look()
			if began = time.Now(); !s.shipper.Shipping() {
				s.pace.with(func() { s.pace.cut = began })
			}
			room, unknown := datadir.Room(s.dir)
			// A segment that was cleaned with no write since makes nothing due.
			begun, err = s.shipper.Begin(logdisk.Terms{Now: began, Blocks: blocks, Later: age > 0 && !due, Cramped: unknown == nil && room < cramped})
		}
		if s.life.Err() != nil {
			return
		}
		s.pace.with(func() { s.pace.problem = err })
		trouble.note(err)
		if err != nil {
			sleep(s.life, retry.Next(), s.returns)
			continue
		}
		retry.Reset()
		if !begun {
			began = time.Time{}
			sleep(s.life, heartbeat, s.pace.due)
		}
	}
}

// A nag logs when work starts to fail, and when it works again. Other sites get some time first.
type nag struct {
	logger  *slog.Logger
	message string
	since   time.Time
	told    bool
}

func (n *nag) note(err error) {
	if n.since.IsZero() {
		n.since = time.Now()
	}
	switch {
	case err == nil:
		if n.told {
			n.logger.Info("no longer true: " + n.message)
		}
		n.since, n.told = time.Time{}, false
	case !n.told && (!errors.Is(err, protocol.ErrWaiting) || time.Since(n.since) > lastRetry):
		n.logger.Warn(n.message, "error", err)
		n.told = true
	}
}
