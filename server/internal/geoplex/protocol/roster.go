package protocol

import (
	"cmp"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

// The first generations. A site that only joined can be displaced by an empty folder; an established one cannot.
const (
	joined      = 1
	established = 2
	// roundBits is how many low bits of a round's number count within one generation.
	roundBits = 40
)

var (
	errMalformed = errors.New("a malformed message came from another site; run one version of cfs on all")
	errStale     = errors.New("it had yet to hear of a change of sites")
	errDeciding  = errors.New("another site's recovery has stopped half way; run it again")
)

func compareFolders(a, b *sitepb.Member) int {
	return cmp.Or(cmp.Compare(a.Generation, b.Generation), cmp.Compare(a.Token, b.Token))
}

func newer(a, b *sitepb.Member) bool {
	order := compareFolders(a, b)
	return order > 0 || order == 0 && b.Deciding && !a.Deciding
}

// knowsMore overlooks that a folder has become established, which changes nothing for a message.
func knowsMore(a, b []*sitepb.Member) bool {
	return !slices.EqualFunc(a, b, func(a, b *sitepb.Member) bool { return !newer(a, b) || a.Token == b.Token && a.Deciding == b.Deciding })
}

func (n *Node) header() *sitepb.Header {
	return &sitepb.Header{Roster: n.state.Roster, Levels: n.state.Levels}
}

// merge takes in what another site knows of who the sites are.
func (n *Node) merge(h *sitepb.Header) error {
	if len(h.GetRoster()) != n.Layout.Sites || len(h.Levels) != n.Layout.Sites {
		return errMalformed
	}
	if own := n.state.Roster[n.Self]; !n.state.Unclaimed && newer(h.Roster[n.Self], own) {
		switch {
		case own.Token == h.Roster[n.Self].Token:
			return n.refuse(sitepb.State_ROLLED_BACK)
		case own.Generation == joined:
			return n.refuse(sitepb.State_NEWCOMER)
		}
		return n.refuse(sitepb.State_REPLACED)
	}
	for site, member := range h.Roster {
		if newer(member, n.state.Roster[site]) {
			if err := n.admit(site, member); err != nil {
				return err
			}
		}
	}
	return nil
}

// admit notes a site's new folder. Once its recovery has chosen a level, that round is committed and any later one aborted.
func (n *Node) admit(site int, member *sitepb.Member) error {
	if member.Token != n.state.Roster[site].Token {
		n.peers[site] = peer{}
	}
	enrol := func(s *sitepb.State) { s.Roster[site] = member }
	if site == n.Self || member.Deciding || member.Generation <= established {
		return n.change(nil, enrol)
	}
	if err := n.reach(site, member.Level); err != nil {
		return err
	}
	var aborted []*sums.Block
	if n.state.Levels[site] > member.Level {
		// The commit reached only sites that the recovery could not ask.
		var err error
		if aborted, err = n.sums.Beyond(site, member.Level); err != nil {
			return err
		}
		n.epoch++
	}
	if err := n.sums.Save(aborted, func(batch *kv.Batch) error {
		return n.change(batch, func(s *sitepb.State) {
			enrol(s)
			s.Levels[site] = member.Level
		})
	}); err != nil {
		return err
	}
	return n.sums.Drop(site)
}

// learn takes in the commits that another site knows of. Its roster must have been merged.
func (n *Node) learn(h *sitepb.Header) error {
	if knowsMore(n.state.Roster, h.Roster) {
		return errStale
	} else if h.Levels[n.Self] > n.state.Stable && !n.state.Restoring {
		return n.refuse(sitepb.State_ROLLED_BACK)
	}
	for site, level := range h.Levels {
		if err := n.advance(site, level); err != nil && !errors.Is(err, errDeciding) {
			return err
		}
	}
	return nil
}

// advance is reach, but leaves the checksums as a recovery may have been told that they are.
func (n *Node) advance(site int, level uint64) error {
	if site == n.Self || level <= n.state.Levels[site] {
		return nil
	} else if n.state.Roster[site].Deciding && !n.state.Rebuilding {
		return errDeciding
	}
	return n.reach(site, level)
}

// reach brings the checksums to a level that their site has committed. If its deltas never came, all must be rebuilt.
func (n *Node) reach(site int, level uint64) error {
	if level <= n.state.Levels[site] {
		return nil
	} else if n.sums.Prepared(site).GetVersion() == level {
		return n.apply(site)
	}
	n.epoch++
	if err := n.change(nil, func(s *sitepb.State) { s.Levels[site], s.Rebuilding, s.Rebuilt = level, true, 0 }); err != nil {
		return err
	}
	return n.sums.Drop(site)
}
