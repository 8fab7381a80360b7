package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// attempts is how often a step is tried when others' work gets in its way.
const attempts = 5

// A peer is what is known of the present folder of a site.
type peer struct {
	// Of its last reply: when it came, the progress, and how far it had applied this site's rounds.
	heard    time.Time
	progress *sitepb.Progress
	applied  uint64
	// err says why the last request failed.
	err error
	// held are the groups that it is reading, and whose commits wait.
	held      []uint64
	heldUntil time.Time
}

func (p *peer) inReach() bool { return p.progress != nil && p.err == nil }

// exchange sends each site what ask gives for it, if anything, and returns the replies that count.
// The requests are made with the lock, so their header goes with what ask saw.
func (n *Node) exchange(ctx context.Context, ask func(site int) *sitepb.Request) ([]*sitepb.Reply, error) {
	requests, replies := make([]*sitepb.Request, n.Layout.Sites), make([]*sitepb.Reply, n.Layout.Sites)
	if err := n.locked(func() (err error) {
		for site := range requests {
			if request := ask(site); request != nil && site != n.Self {
				request.Header, requests[site] = n.header(), request
			} else if request != nil {
				replies[site], err = n.perform(site, request)
			}
		}
		return err
	}); err != nil || !slices.ContainsFunc(requests, func(r *sitepb.Request) bool { return r != nil }) {
		return replies, err
	}
	outcomes := n.Network.Exchange(ctx, requests)
	return replies, n.locked(func() error {
		for site, outcome := range outcomes {
			if outcome.Reply != nil {
				outcomes[site].Err = n.merge(outcome.Reply.Header)
			}
		}
		for site, outcome := range outcomes {
			// A caller's impatience says nothing about a site.
			if requests[site] != nil && (outcome.Reply != nil || ctx.Err() == nil) && n.fault() == nil && n.note(site, outcome) {
				replies[site] = outcome.Reply
			}
		}
		return cmp.Or(n.fault(), ctx.Err())
	})
}

// note reports whether an outcome is a reply that counts.
func (n *Node) note(site int, outcome Outcome) bool {
	p := &n.peers[site]
	if p.err = outcome.Err; p.err == nil {
		p.err = n.learn(outcome.Reply.Header)
	}
	if p.err == nil && outcome.Reply.Progress == nil {
		p.err = errStale
	} else if p.err == nil {
		p.heard, p.progress, p.applied = n.Now(), outcome.Reply.Progress, outcome.Reply.Header.Levels[n.Self]
	}
	return p.err == nil
}

// Survey asks every other site how it is. It fails only if this one may not go on.
func (n *Node) Survey(ctx context.Context) error {
	_, err := n.survey(ctx)
	return err
}

func (n *Node) survey(ctx context.Context) (replies []*sitepb.Reply, err error) {
	for attempt := 0; ; attempt++ {
		var asked *sitepb.State
		replies, err = n.exchange(ctx, func(site int) *sitepb.Request {
			if asked = n.state; site == n.Self {
				return nil
			}
			return new(sitepb.Request)
		})
		// A new roster may have new addresses too.
		if err != nil || attempt == attempts || !knowsMore(n.snapshot().Roster, asked.Roster) {
			return replies, err
		}
	}
}

func (n *Node) snapshot() *sitepb.State {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.state
}

func (n *Node) others() (sites []int) {
	for site := range n.Layout.Sites {
		if site != n.Self {
			sites = append(sites, site)
		}
	}
	return sites
}

// ErrWaiting says that work will go on once other sites allow.
var ErrWaiting = errors.New("waiting")

func (n *Node) waitingFor(site int) error {
	if err := n.peers[site].err; err != nil {
		return fmt.Errorf("%w for %s: %w", ErrWaiting, n.Names[site], err)
	}
	return fmt.Errorf("%w for %s", ErrWaiting, n.Names[site])
}

// A Standing is how a site was when last heard.
type Standing struct {
	// Address is empty unless a recovery has changed it.
	Address    string
	Recoveries uint64
	Heard      time.Time
	// Progress is nil if the site has not been heard, and Err says why it does not answer now.
	Progress *sitepb.Progress
	Err      error
}

// Standings returns those of all sites, this one included.
func (n *Node) Standings() []Standing {
	n.mu.Lock()
	defer n.mu.Unlock()
	all := make([]Standing, n.Layout.Sites)
	for site, p := range n.peers {
		if site == n.Self {
			p.heard = n.Now()
			p.progress, p.err = n.progress(site)
			p.err = errors.Join(n.fault(), p.err)
		}
		member := n.state.Roster[site]
		all[site] = Standing{member.Address, max(member.Generation, established) - established, p.heard, p.progress, p.err}
	}
	return all
}

// Address returns where a recovery has moved a site to, if anywhere.
func (n *Node) Address(site int) string { return n.snapshot().Roster[site].Address }
