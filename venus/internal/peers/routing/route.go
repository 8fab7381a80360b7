package routing

import "time"

// MaxNodes is the most that a route may have.
const MaxNodes = 64

// A Route is whom a node asks. It travels with the request, so that peers keep no trees for others.
type Route []Hop

// A Hop is one child, and whom that asks in turn.
type Hop struct {
	To   ID
	Link Link
	Next Route
}

// PathTo returns the one branch that ends at a node, or nil.
func (r Route) PathTo(id ID) Route {
	for _, hop := range r {
		if hop.To == id {
			return Route{{To: id, Link: hop.Link}}
		} else if rest := hop.Next.PathTo(id); rest != nil {
			return Route{{hop.To, hop.Link, rest}}
		}
	}
	return nil
}

// WithoutHome returns the route for asking peers alone.
func (r Route) WithoutHome() (peers Route) {
	for _, hop := range r {
		if hop.To != Home {
			peers = append(peers, Hop{hop.To, hop.Link, hop.Next.WithoutHome()})
		}
	}
	return peers
}

// Worst returns the longest round trip and the lowest rate to any node beyond the hop's start, and the most hops.
func (h Hop) Worst() (worst Link, hops int) {
	worst = Here
	for _, next := range h.Next {
		link, further := next.Worst()
		worst, hops = Link{max(worst.RoundTrip, link.RoundTrip), min(worst.Rate, link.Rate)}, max(hops, further)
	}
	return h.Link.Then(worst), hops + 1
}

// InParallel chooses between fetching from all children at once and testing
// them first. bottleneck is the lowest rate between the node and the reader.
func (r Route) InParallel(bytes int64, bottleneck float64) bool {
	var together float64
	var testing time.Duration
	slowest := bottleneck
	for _, hop := range r {
		together, slowest = together+hop.Link.Rate, min(slowest, hop.Link.Rate)
		if hop.To != Home {
			testing = max(testing, hop.Link.RoundTrip)
		}
	}
	// Replies that exceed the bottleneck do no harm while they are over before a test would be.
	wasted := Link{Rate: slowest}.Time(int64(len(r)-1) * bytes)
	return len(r) == 1 || bytes <= small && together <= bottleneck || wasted <= testing
}
