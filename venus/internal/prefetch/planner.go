// Package prefetch guesses which files a program will open next, from those that
// it has opened. Programs that read many files mostly go through a tree depth
// first, in order of name.
//
// Guessing is paid for with credit. A miss earns what the link can carry in a
// round trip, which costs no time. A guess that comes true in order earns
// several times its size, so a real scan soon fills the link, and scattered
// reads waste little. When misses keep outnumbering hits, as in a build, guesses
// are still made but not fetched, until they come true again.
package prefetch

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

const (
	// mostScans is how many programs can read at once without confusing the guesses.
	mostScans = 8
	// fileWeight is what a file counts for besides its bytes.
	fileWeight = 1 << 10
	// sure is the number of opens in order from which a scan is believed.
	sure = 3
	// Each miss adds one to the doubt, and each hit in order takes two away.
	doubtful  = 6
	mostDoubt = 2 * doubtful
)

// A Planner is safe for concurrent use.
type Planner struct {
	View    *view.View
	Cache   *cache.Cache
	Names   *names.Lister
	Meter   *transport.Meter
	Thrifty bool
	// Window is the most bytes to be ahead by. A larger file is left to its own reader.
	Window int64
	// Fetch starts to bring the first bytes of some files.
	Fetch func(ctx context.Context, files []*volume.Node, bytes int64)
	// Start runs planning apart from the caller.
	Start func(func(context.Context))

	mu sync.Mutex
	// scans has the one used last at the end.
	scans []*scan
	doubt int
}

// A scan is one program's way through a tree.
type scan struct {
	// scope is the folder that holds all that it has opened; guesses stay inside.
	scope volume.ID
	// above lists the scope's ancestors, nearest first.
	above []volume.ID
	// restart is where the cursor must go on from, after a miss.
	restart *volume.Node
	planned *simplelru.LRU[volume.ID, guess]
	// last is the newest guess, and reached the furthest that came true.
	last, reached guess
	// previous is the number of the last guess that came true.
	previous  int64
	credit    int64
	inOrder   int
	exhausted bool
	// unfetched says that the guesses only test whether this is a scan.
	unfetched bool
	planning  bool
	// cursor belongs to whoever is planning.
	cursor cursor
}

// A guess has its number in its scan, and the weight of all guesses up to it.
type guess struct{ number, weight int64 }

func weight(n *volume.Node) int64 { return n.Content.Size + fileWeight }

// Opened learns from a file being opened for reading. If that is unexpected,
// call Missed when it is read: a copy opens files and needs none of their bytes.
func (p *Planner) Opened(n *volume.Node) (unexpected bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	s := p.hit(n)
	if s != nil {
		p.pursue(s)
	}
	return s == nil && n.Content.Size <= p.Window && !p.Cache.Has(n.Content)
}

// Missed learns from the first read of an unexpected file.
func (p *Planner) Missed(n *volume.Node) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.pursue(p.miss(n))
}

func (p *Planner) pursue(s *scan) {
	if p.scans[len(p.scans)-1] != s {
		p.scans = append(slices.DeleteFunc(p.scans, func(other *scan) bool { return other == s }), s)
	}
	// Topping up in large steps makes large batches.
	if lead := s.last.weight - s.reached.weight; !s.planning && !s.exhausted && s.credit > 0 && lead <= p.Window*3/4 {
		s.planning = true
		p.Start(func(ctx context.Context) { p.plan(ctx, s) })
	}
}

func (p *Planner) earn(s *scan, n *volume.Node, inOrder bool) {
	factor := int64(8)
	if p.Thrifty {
		factor = 2
	}
	if s.inOrder++; !inOrder {
		s.inOrder, factor = s.inOrder/2, 1
	}
	s.credit = min(s.credit+factor*weight(n), p.Window)
}

func (p *Planner) hit(n *volume.Node) *scan {
	const slack = 3
	for _, s := range slices.Backward(p.scans) {
		if g, ok := s.planned.Peek(n.ID); ok {
			s.planned.Remove(n.ID)
			follows := func(earlier int64) bool { return earlier < g.number && g.number <= earlier+slack }
			// A program may pass a folder over, and come back to it.
			inOrder := follows(s.reached.number) || follows(s.previous)
			p.earn(s, n, inOrder)
			if s.previous = g.number; g.number > s.reached.number {
				s.reached = g
			}
			if s.inOrder >= sure {
				p.doubt = 0
			} else if inOrder {
				p.doubt = max(0, p.doubt-2)
			}
			if s.unfetched && p.doubt < doubtful {
				s.resume(n)
			}
			return s
		}
	}
	return nil
}

// miss finds the scan that n continues, or starts one.
func (p *Planner) miss(n *volume.Node) *scan {
	var chain []volume.ID
	p.View.Read(func(tx *view.Tx) {
		for _, dir := range tx.Ancestors(n.Parent()) {
			chain = append(chain, dir.ID)
		}
	})

	s := p.continued(chain)
	if s == nil {
		planned, _ := simplelru.NewLRU[volume.ID, guess](64<<10, nil) // fails only for a size of zero
		s = &scan{scope: n.Parent(), above: chain[min(1, len(chain)):], planned: planned}
		if p.scans = append(p.scans, s); len(p.scans) > mostScans {
			p.scans = p.scans[1:]
		}
	} else {
		p.earn(s, n, s.reached == s.last && s.inOrder >= sure)
	}
	if link := p.Meter.Estimate(); !p.Thrifty {
		s.credit += min(fetch.Squeeze*link.In(max(link.RoundTrip, 10*time.Millisecond)), 256<<10)
	}
	// Even the smallest guess can start a scan.
	s.credit = max(s.credit, 1)
	s.resume(n)
	if p.doubt = min(p.doubt+1, mostDoubt); p.doubt > doubtful {
		s.credit, s.unfetched = 1, true
	}
	return s
}

// resume makes the guesses go on after a file.
func (s *scan) resume(n *volume.Node) {
	s.restart, s.reached, s.exhausted, s.unfetched = n, s.last, false, false
}

func (p *Planner) continued(chain []volume.ID) *scan {
	for i, s := range slices.Backward(p.scans) {
		if len(chain) > 0 && chain[0] == s.scope || s.inOrder >= sure && slices.Contains(chain, s.scope) {
			return s
		}
		// A scan that has used up its folder, and goes on beside it, covers both.
		if i == len(p.scans)-1 && (s.inOrder >= sure || s.exhausted && s.planned.Len() == 0) {
			scopes := append([]volume.ID{s.scope}, s.above...)
			if at := slices.IndexFunc(scopes, func(id volume.ID) bool { return slices.Contains(chain, id) }); at >= 0 {
				s.scope, s.above = scopes[at], scopes[at+1:]
				return s
			}
		}
	}
	return nil
}

// plan spends a scan's credit.
func (p *Planner) plan(ctx context.Context, s *scan) {
	// Programs wait for the view while a step holds it.
	const step = 32
	p.mu.Lock()
	defer p.mu.Unlock()
	defer func() { s.planning = false }()
	for ctx.Err() == nil {
		room := min(s.credit, p.Window-(s.last.weight-s.reached.weight))
		if room <= 0 || s.exhausted {
			return
		}
		restart, scope, believed := s.restart, s.scope, s.inOrder >= sure
		s.restart = nil
		p.mu.Unlock()
		var (
			files    []*volume.Node
			unlisted volume.ID
		)
		p.View.Read(func(tx *view.Tx) {
			if restart != nil {
				s.cursor = newCursor(tx, restart, scope)
			}
			files, unlisted = s.cursor.next(tx, step, room, p.Window)
		})
		p.mu.Lock()
		if s.restart != nil {
			continue
		}
		for _, n := range files {
			s.last = guess{s.last.number + 1, s.last.weight + weight(n)}
			s.planned.Add(n.ID, s.last)
			s.credit -= weight(n)
		}
		if s.credit < 0 && s.inOrder == 0 && len(files) > 0 {
			// The last guess was more than a mere miss had paid for.
			files = files[:len(files)-1]
		}
		if s.exhausted = len(s.cursor) == 0; s.unfetched {
			files = nil
		}
		p.mu.Unlock()
		p.Fetch(ctx, files, max(room, 256<<10))
		stuck := !unlisted.IsZero() && (!believed || p.Names.List(ctx, unlisted) != nil)
		if p.mu.Lock(); stuck && s.restart == nil {
			return
		}
	}
}
