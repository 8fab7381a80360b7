package site

import (
	"context"
	"errors"
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/logdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitefile"
)

const (
	// askPatience is how long a start or a status waits for a silent site.
	askPatience = 2 * time.Second
	heartbeat   = 5 * time.Second
	scrubEvery  = 7 * 24 * time.Hour
)

// A Site is a server's open log, and the work that protects it.
type Site struct {
	*folder
	shipper *logdisk.Shipper
	pace    *pace

	// life ends with Close, or with a protocol.Refusal as its cause.
	life    context.Context
	end     context.CancelCauseFunc
	workers sync.WaitGroup
}

// Open opens the log of a data folder that the caller has locked, as the site in a file.
// With no file, it is the site that the folder has been so far.
func Open(dir, path string, o seglog.Options) (*Site, error) {
	if path == "" {
		path = filepath.Join(dir, ownFolder, savedFile)
	}
	file, err := sitefile.Load(path)
	if err != nil {
		return nil, err
	}
	joining := !Joined(dir)
	f, err := openFolder(dir, file, false, o.Logger)
	if err != nil {
		return nil, err
	}
	s := &Site{folder: f}
	s.life, s.end = context.WithCancelCause(context.Background())
	if f.node.Restoring() {
		err = errors.New("its recovery is not finished; run the same cfs geoplex recover again")
	} else if err = s.ask(s.life); err == nil {
		s.shipper, err = f.disk.OpenLog(s.life, f.node, o)
	}
	if joining && errors.As(err, new(*protocol.Refusal)) {
		f.discard()
		return nil, err
	} else if err != nil {
		return nil, errors.Join(err, f.close())
	}
	s.pace = newPace(s.shipper)
	return s, nil
}

// ask gives the other sites a moment to say how they are.
func (s *Site) ask(ctx context.Context) error {
	brief, cancel := context.WithTimeout(ctx, askPatience)
	defer cancel()
	if err := s.node.Survey(brief); !errors.Is(err, context.DeadlineExceeded) {
		return s.heed(err)
	}
	return ctx.Err()
}

// heed ends the site's work if an error is a refusal.
func (s *Site) heed(err error) error {
	if errors.As(err, new(*protocol.Refusal)) {
		s.end(err)
	}
	return err
}

// Log returns the log, which Close closes.
func (s *Site) Log() *seglog.Log { return s.shipper.Log }

// Start begins to protect what is written.
func (s *Site) Start() {
	s.workers.Go(func() { s.pace.watch(s.life) })
	s.workers.Go(s.ship)
	s.workers.Go(s.lookAfter)
}

// Serve passes serve a listener with the clients that come to l, and answers the other sites there and at this
// site's own address. If the geoplex refuses this folder it closes l, and says why.
func (s *Site) Serve(l net.Listener, serve func(net.Listener) error) error {
	address := s.address(s.file.Self)
	_, port, _ := net.SplitHostPort(address)
	_, clientPort, _ := net.SplitHostPort(l.Addr().String())
	if err := s.listenFor(address); err != nil && port != clientPort {
		s.logger.Info("other sites can come in only by the clients' port, so something must lead there", "from", address, "error", err)
	}
	// Those that wait for this site need not wait for its next heartbeat.
	s.workers.Go(func() { _ = s.ask(s.life) })
	defer context.AfterFunc(s.life, func() { _ = l.Close() })()
	err := serve(s.server.Share(l))
	if cause := context.Cause(s.life); errors.As(cause, new(*protocol.Refusal)) {
		return cause
	}
	return err
}

// Repair fetches what is damaged of a key's record from the other sites, and returns its value.
func (s *Site) Repair(ctx context.Context, key []byte) ([]byte, error) {
	if err := s.shipper.Repair(ctx, key); err != nil {
		return nil, err
	}
	return s.Log().Get(key)
}

// lookAfter hears from the other sites, and repairs what is known to be wrong.
func (s *Site) lookAfter() {
	trouble := nag{logger: s.logger, message: "the geoplex has repairs to make"}
	tidied := uint64(0)
	for sleep(s.life, heartbeat, nil) {
		err := s.heed(s.node.Survey(s.life))
		if err == nil {
			_, errData := s.node.Mend(s.life, s.node.Damaged())
			err = errors.Join(errData, s.node.Rebuild(s.life, func(uint64, uint64) {}))
		}
		if s.table.Seq() != tidied {
			_, errTable := s.table.Reclaim(s.life)
			err, tidied = errors.Join(err, errTable), s.table.Seq()
		}
		if s.life.Err() != nil {
			return
		} else if trouble.note(err); s.scrubIsDue() {
			s.scrub(s.life, nil)
		}
	}
}

func (s *Site) scrubIsDue() bool {
	var last time.Time
	if text, err := s.table.Get([]byte(keyScrubbed)); err != nil || last.UnmarshalText(text) != nil {
		s.noteScrub()
		return false
	}
	// A clock that was set back must not put it off.
	return time.Since(last).Abs() > scrubEvery
}

func (s *Site) noteScrub() {
	var batch kv.Batch
	batch.Put([]byte(keyScrubbed), time.Now().AppendFormat(nil, time.RFC3339))
	_ = s.table.Write(&batch) // a table that fails is reported by the rounds
}

// sleep reports whether ctx is still alive. It ends early at a bell, which may be nil.
func sleep(ctx context.Context, length time.Duration, bell <-chan struct{}) bool {
	select {
	case <-ctx.Done():
	case <-bell:
	case <-time.After(length):
	}
	return ctx.Err() == nil
}

// Close stops at once. What is not protected yet goes after the next start.
func (s *Site) Close() error {
	s.end(nil)
	s.workers.Wait()
	return errors.Join(s.close(), s.Log().Close())
}
