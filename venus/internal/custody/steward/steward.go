// Package steward carries out a volume's policy for content whose name is
// committed: it hands golden copies on, tells the home which of them are lacking,
// and gives the home what that asks for.
package steward

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/venus/internal/custody/golden"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/upload"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// gather lets the copies of one burst of work go together.
const gather = 100 * time.Millisecond

// A Steward is safe for concurrent use. Call Load first.
type Steward struct {
	View     *view.View
	Store    kv.Store
	Golden   *golden.Copies
	Link     *remote.Link
	Fetcher  *fetch.Fetcher
	Uploader *upload.Uploader
	Logger   *slog.Logger
	// IsOpen reports whether a program has some content open.
	IsOpen func(content.Ref) bool
	// Patience is how long to wait for other hosts that give no sign of life.
	Patience time.Duration

	// changed is raised for whatever mu guards.
	changed wake.Signal
	mu      sync.Mutex
	notice  remote.Notice
	// briefed is the connection on which the notice is current.
	briefed remote.Home
	// reviewed is the last connection on which the promises have been reviewed, or needed no review.
	reviewed remote.Home
	// lackingUses has the versions whose copies were lacking at the last review.
	lackingUses []volume.Use
	problem     error
	// unsound has the copies that the home has been sent in vain on this connection.
	unsound map[content.Ref]bool

	// duty is held while promises are made or taken back, and guards unsure.
	duty sync.Mutex
	// unsure has the files whose promise may still be on its way, and until when.
	unsure map[content.Ref]time.Time
}

// Load recalls the policy that the home last gave.
func (s *Steward) Load() {
	if value, _ := s.Store.Get(table.Key(table.Policy)); len(value) == 1 && volume.Policy(value[0]).Valid() {
		s.notice.Policy = volume.Policy(value[0])
	}
	s.unsound, s.unsure = map[content.Ref]bool{}, map[content.Ref]time.Time{}
}

func (s *Steward) update(change func()) {
	s.mu.Lock()
	change()
	s.mu.Unlock()
	s.changed.Raise()
	s.View.Moved.Raise()
}

func (s *Steward) current() remote.Notice {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.notice
}

// Policy returns the last that is known.
func (s *Steward) Policy() volume.Policy { return s.current().Policy }

// AwaitPolicy returns once a connection has told its policy, or cannot. On a host that had been
// given up it also waits until the files are back, since pending work may rest on them.
func (s *Steward) AwaitPolicy(ctx context.Context, home remote.Home) error {
	if remote.KeepersOf(home) == nil {
		return nil
	}
	return s.await(ctx, func() bool { return s.briefed == home && (!s.notice.Returning || s.reviewed == home) })
}

// await runs done under the lock.
func (s *Steward) await(ctx context.Context, done func() bool) error {
	return s.changed.Until(ctx, func() bool {
		s.mu.Lock()
		defer s.mu.Unlock()
		return done()
	})
}

// Problem says why golden copies are not reaching the home, if they should.
func (s *Steward) Problem() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.problem
}

// Undelivered counts the golden copies that are on their way to the home, and those too damaged to go.
// It leaves out those that the outbox owes.
// Until a connection's first review, the home may count on one that this host does not know of.
func (s *Steward) Undelivered() (moving, damaged int) {
	files, _ := s.Golden.Count()
	owed, _ := s.View.Outbox.Owed()
	files = max(0, files-owed)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.Link.State().Connected && s.Link.Lost(s.reviewed) {
		return max(1, files), 0
	}
	if s.notice.Policy == volume.Stationary {
		return 0, 0
	}
	return max(0, files-len(s.unsound)), min(files, len(s.unsound))
}

// Run works on every connection until ctx ends.
func (s *Steward) Run(ctx context.Context) {
	var inspecting sync.WaitGroup
	defer inspecting.Wait()
	inspecting.Go(func() { s.inspect(ctx) })
	for home, err := s.Link.Await(ctx, nil); err == nil; home, err = s.Link.Await(ctx, home) {
		k := remote.KeepersOf(home)
		if k == nil {
			s.update(func() { s.reviewed = home })
			continue
		}
		connected, lose := context.WithCancel(ctx)
		var tasks sync.WaitGroup
		tasks.Go(func() { s.watch(connected, home, k) })
		tasks.Go(func() { s.serve(connected, home, k) })
		s.Link.AwaitLoss(ctx, home)
		lose()
		tasks.Wait()
	}
}

func (s *Steward) watch(ctx context.Context, home remote.Home, k *remote.Keepers) {
	retry := wake.Backoff{First: time.Second, Longest: time.Hour}
	for ctx.Err() == nil {
		err := k.Watch(ctx, s.Golden.Keeper(), func(n remote.Notice) {
			if n.Policy != s.Policy() {
				// Failing this, the next connection tells it again.
				_ = s.Store.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.Put, Key: table.Key(table.Policy), Value: []byte{byte(n.Policy)}}}})
			}
			s.update(func() { s.notice, s.briefed = n, home })
		})
		if ctx.Err() == nil && !errors.Is(err, remote.ErrOffline) {
			s.update(func() { s.briefed = home })
		}
		retry.Sleep(ctx)
	}
}

// A shift is what has been done on one connection.
type shift struct {
	// supplied is the notice's Wanted at the last supply.
	supplied uint64
	// These are as of the last review.
	reviewedAt        time.Time
	inquiry, findings uint64
}

// serve does whatever is due, again and again.
func (s *Steward) serve(ctx context.Context, home remote.Home, k *remote.Keepers) {
	if s.await(ctx, func() bool { return s.briefed == home }) != nil {
		return
	}
	s.update(func() { s.problem, s.unsound = nil, map[content.Ref]bool{} })
	var done shift
	// If the first review fails, the loop tries again and reports that.
	_ = s.reviewIfDue(ctx, k, &done)
	if s.current().Returning {
		s.awaitHead(ctx, home)
	}
	s.update(func() { s.reviewed = home })
	retry := wake.Backoff{First: time.Second, Longest: time.Minute}
	for wake.Sleep(ctx, gather) {
		noticed, added, sent := s.changed.Next(), s.Golden.Changed.Next(), s.View.Outbox.Settling.Next()
		if err := s.doWhatIsDue(ctx, k, &done); err != nil {
			s.Logger.Debug("cannot give the home content", "error", err)
			retry.Sleep(ctx)
			continue
		}
		retry.Reset()
		wait := reviewEvery
		if moving, _ := s.Undelivered(); moving > 0 {
			// Their commits have yet to be answered.
			wait = gather
		}
		select {
		case <-noticed:
		case <-added:
		case <-sent:
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
}

// awaitHead lets a sync that waits for the review show the files that have come back.
func (s *Steward) awaitHead(ctx context.Context, home remote.Home) {
	if greeting, err := home.Hello(ctx); err == nil {
		_ = s.View.Moved.Until(ctx, func() bool { return s.View.Now().Seq >= greeting.Head.Seq || s.Uploader.Held() })
	}
}

func (s *Steward) doWhatIsDue(ctx context.Context, k *remote.Keepers, done *shift) error {
	// The home cannot tell by itself whose file a chunk is of, so any sending may be what it waits for.
	awaited := func() bool {
		wanted := s.current().Wanted
		return wanted != 0 && wanted != done.supplied
	}
	errCopies := s.reviewIfDue(ctx, k, done)
	notice := s.current()
	var errSupply error
	if notice.Wanted != 0 && notice.Wanted != done.supplied {
		errSupply = s.reassuring(ctx, k, awaited, func() error { return s.supply(ctx, k) })
		// A host that may not write cannot help.
		if errSupply == nil || errors.Is(errSupply, remote.ErrRefused) {
			done.supplied, errSupply = notice.Wanted, nil
		}
	}
	errCopies = cmp.Or(s.settleDebts(ctx, k), errCopies)
	if notice.Policy != volume.Stationary {
		err := s.reassuring(ctx, k, awaited, func() error { return s.handOver(ctx, k, false) })
		errCopies = cmp.Or(err, errCopies)
	}
	if errCopies != nil || s.Problem() != nil {
		s.update(func() { s.problem = errCopies })
	}
	return errors.Join(errSupply, errCopies)
}

func (s *Steward) reviewIfDue(ctx context.Context, k *remote.Keepers, done *shift) error {
	notice, findings := s.current(), s.Golden.Findings()
	if time.Since(done.reviewedAt) < reviewEvery && notice.Inquiry == done.inquiry && findings == done.findings {
		return nil
	}
	if files, _ := s.Golden.Count(); files > 0 || notice.Known {
		// A host that may not write, or whose cache is another user's, can only go on reading.
		if err := s.review(ctx, k); err != nil && !errors.Is(err, remote.ErrRefused) {
			return err
		}
	}
	done.reviewedAt, done.inquiry, done.findings = time.Now(), notice.Inquiry, findings
	return nil
}
