package protocol

import (
	"errors"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

const (
	// MaxBlocks is the most blocks in a round, or in a read.
	MaxBlocks = 256
	maxGroup  = 1 << 40
	// holdTime bounds how long a reader that has vanished delays a commit.
	holdTime = 10 * time.Second
)

var errUnclaimed = errors.New("its recovery is only starting")

// Answer does what another site asks.
func (n *Node) Answer(from int, request *sitepb.Request) (reply *sitepb.Reply, err error) {
	err = n.locked(func() error {
		if n.state.Unclaimed {
			return errUnclaimed
		} else if err := n.merge(request.Header); err != nil {
			return err
		}
		if err = n.learn(request.Header); errors.Is(err, errStale) {
			reply, err = &sitepb.Reply{Header: n.header()}, nil
		} else if err == nil {
			reply, err = n.perform(from, request)
		}
		return err
	})
	return reply, err
}

func (n *Node) perform(from int, request *sitepb.Request) (reply *sitepb.Reply, err error) {
	reply = new(sitepb.Reply)
	switch body := request.Body.(type) {
	case *sitepb.Request_Prepare:
		err = n.prepare(from, body.Prepare)
	case *sitepb.Request_Commit:
		if round := n.sums.Prepared(from); round != nil && round.Version == body.Commit {
			err = n.apply(from)
		}
	case *sitepb.Request_ReadData:
		reply.Blocks, err = n.readData(from, body.ReadData)
	case *sitepb.Request_ReadSums:
		reply.Blocks, err = n.readSums(body.ReadSums)
	}
	if err != nil {
		return nil, err
	}
	reply.Header = n.header()
	reply.Progress, err = n.progress(from)
	return reply, err
}

func (n *Node) progress(caller int) (*sitepb.Progress, error) {
	s, round := n.state, n.sums.Prepared(caller)
	flaws, err := n.sums.Flaws(0, 1)
	p := &sitepb.Progress{
		Prepared: round.GetVersion(), Stamp: round.GetStamp(), Stable: s.Stable, Groups: s.Groups,
		Restoring: s.Restoring, Rebuilding: s.Rebuilding, Flawed: len(flaws) > 0,
	}
	for site := range n.Layout.Sites {
		for _, delta := range n.sums.Prepared(site).GetDeltas() {
			p.Groups = max(p.Groups, delta.Group+1)
		}
	}
	return p, err
}

// prepare logs a round, unless it is a repeat or an echo of an earlier one.
func (n *Node) prepare(from int, round *sitepb.Prepare) error {
	seen := map[uint64]bool{}
	for _, d := range round.GetDeltas() {
		if d.Group >= maxGroup || seen[d.Group] || n.Layout.HoldsData(n.Self, d.Group) || !n.Layout.HoldsData(from, d.Group) ||
			int64(d.Offset)+int64(len(d.Change)) > layout.BlockSize {
			return errMalformed
		}
		seen[d.Group] = true
	}
	// Commits go by number alone, so a copy of the site's folder must not put its own round under one.
	if round.GetVersion() <= max(n.state.Levels[from], n.sums.Prepared(from).GetVersion()) {
		return nil
	}
	return n.sums.Prepare(from, round)
}

// apply commits a site's round in the redo log.
func (n *Node) apply(site int) error {
	round, groups := n.sums.Prepared(site), n.state.Groups
	var blocks []*sums.Block
	for _, delta := range round.Deltas {
		b, err := n.sums.Get(delta.Group)
		if err != nil {
			return err
		}
		n.sums.Apply(b, site, round.Version, delta)
		blocks, groups = append(blocks, b), max(groups, b.Group+1)
	}
	if err := n.sums.Save(blocks, func(batch *kv.Batch) error {
		return n.change(batch, func(s *sitepb.State) { s.Levels[site], s.Groups = round.Version, groups })
	}); err != nil {
		return err
	}
	return n.sums.Drop(site)
}

func (n *Node) checkRead(groups []uint64, ofData bool) error {
	if len(groups) > MaxBlocks || slices.ContainsFunc(groups, func(g uint64) bool { return g >= maxGroup || n.Layout.HoldsData(n.Self, g) != ofData }) {
		return errMalformed
	}
	return nil
}

func (n *Node) readData(from int, read *sitepb.ReadData) (blocks []*sitepb.Block, err error) {
	if err := n.checkRead(read.GetGroups(), true); err != nil || n.state.Restoring {
		return nil, err
	}
	n.peers[from].held, n.peers[from].heldUntil = read.GetGroups(), n.Now().Add(holdTime)
	for _, group := range read.GetGroups() {
		number, content, err := n.readStable(n.Layout.Block(n.Self, group))
		if errors.Is(err, kv.ErrDamaged) {
			continue
		} else if err != nil {
			return nil, err
		} else if read.Fingerprints {
			content = layout.Fingerprint(content)
		}
		blocks = append(blocks, &sitepb.Block{Group: group, Versions: []uint64{number}, Content: content})
	}
	return blocks, nil
}

func (n *Node) readStable(block uint64) (number uint64, content []byte, err error) {
	v, err := n.version(block)
	if err != nil {
		return 0, nil, err
	} else if content, err = n.contentOf(block, v); errors.Is(err, kv.ErrDamaged) && !v.Lost {
		n.damaged[block] = true
	}
	return v.Number, content, err
}

func (n *Node) contentOf(block uint64, v *sitepb.Version) ([]byte, error) {
	if v.GetLost() {
		return nil, kv.ErrDamaged
	}
	return n.content(block, v.GetPlace())
}

func (n *Node) content(block uint64, place []byte) ([]byte, error) {
	if len(place) == 0 {
		return nil, nil
	}
	return n.Medium.Read(block, place)
}

func (n *Node) readSums(read *sitepb.ReadSums) (blocks []*sitepb.Block, err error) {
	if len(read.GetLevels()) != n.Layout.Sites {
		return nil, errMalformed
	} else if err := n.checkRead(read.Groups, false); err != nil || n.state.Rebuilding {
		return nil, err
	}
	var flawed []*sums.Block
	for _, group := range read.Groups {
		b, err := n.sums.Get(group)
		if err != nil {
			return nil, err
		} else if b.Flawed {
			flawed = append(flawed, b)
		} else if n.raise(b, read.Levels) {
			blocks = append(blocks, &sitepb.Block{Group: group, Versions: b.Vector, Content: layout.Trim(b.Content)})
		}
	}
	if len(flawed) > 0 {
		err = n.saveSums(flawed)
	}
	return blocks, err
}

// raise adds to a checksum the prepared deltas that the levels include, and reports whether it is then at just those.
func (n *Node) raise(b *sums.Block, levels []uint64) bool {
	for position := range n.Layout.Data {
		site := n.Layout.Site(position, b.Group)
		if level, round := levels[site], n.sums.Prepared(site); level > n.state.Levels[site] {
			if round.GetVersion() != level {
				return false
			} else if i := slices.IndexFunc(round.Deltas, func(d *sitepb.Delta) bool { return d.Group == b.Group }); i >= 0 {
				n.sums.Apply(b, site, level, round.Deltas[i])
			}
		} else if b.Vector[position] > level {
			return false
		}
	}
	return !b.Flawed
}

func (n *Node) saveSums(blocks []*sums.Block) error {
	return n.sums.Save(blocks, func(batch *kv.Batch) error {
		return n.change(batch, func(s *sitepb.State) {
			for _, b := range blocks {
				s.Groups = max(s.Groups, b.Group+1)
			}
		})
	})
}
