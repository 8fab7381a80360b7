package protocol

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// batchSize is how many groups are read at once.
const batchSize = 96

// A TooFewError says that too much of the geoplex is missing for some work.
type TooFewError struct {
	// Missing describes the other sites that cannot help, and Spare is how many may be so.
	Missing []string
	Spare   int
	// Groups are those that could not be read.
	Groups []uint64
}

// Damage reports whether enough sites answered, so that single blocks must be at fault.
func (e *TooFewError) Damage() bool { return len(e.Missing) <= e.Spare }

func (e *TooFewError) Error() string {
	if !e.Damage() {
		return fmt.Sprintf("too many sites are gone: %s; bring back at least %d of them", strings.Join(e.Missing, ", "), len(e.Missing)-e.Spare)
	}
	text := "the other sites have too few sound blocks"
	if len(e.Groups) > 0 {
		text += fmt.Sprintf(" of group %d", e.Groups[0])
	}
	return strings.Join(append([]string{text}, e.Missing...), ", without ")
}

func (n *Node) tooFew(groups ...uint64) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	e := &TooFewError{Spare: n.Layout.Checksums - 1, Groups: groups}
	for _, site := range n.others() {
		if p := n.peers[site]; p.err != nil {
			e.Missing = append(e.Missing, fmt.Sprintf("%s (%v)", n.Names[site], p.err))
		} else if p.progress == nil || p.progress.Rebuilding {
			e.Missing = append(e.Missing, n.Names[site]+" (still being recovered)")
		}
	}
	return e
}

// A stripe is the blocks of one group, all of one version vector.
type stripe struct {
	group  uint64
	vector []uint64
	known  map[int][]byte // by position
	// tried counts the checksums that have had their turn, and summed says that one has come.
	tried  int
	summed bool
	// data is set once there are enough blocks.
	data [][]byte
}

// A reading is some groups as of one level of each site.
type reading struct {
	*Node
	stripes map[uint64]*stripe
	levels  []uint64
	epoch   int
	// attempt decides which checksum is asked for first, in case one is wrong.
	attempt int
}

// gather reads the data of groups, or its fingerprints, and works out that of missing sites.
// It passes them to use in parts, with the lock, and reads again those that use returns.
func (n *Node) gather(ctx context.Context, groups []uint64, fingerprints bool, use func(*reading, []*stripe) ([]uint64, error)) error {
	for attempt := 0; len(groups) > 0; attempt++ {
		if attempt == attempts {
			return n.tooFew(groups...)
		} else if attempt > 0 {
			if err := n.Survey(ctx); err != nil {
				return err
			}
		}
		r := &reading{Node: n, stripes: map[uint64]*stripe{}, attempt: attempt}
		if err := r.readData(ctx, groups, fingerprints); err != nil {
			return err
		}
		for more := !fingerprints; more; {
			var err error
			if more, err = r.readSums(ctx, groups); err != nil {
				return err
			}
		}
		whole, rest, err := r.decode(groups)
		if err != nil {
			return err
		}
		if err := n.locked(func() (err error) {
			if groups = nil; len(whole) > 0 {
				groups, err = use(r, whole)
			}
			return err
		}); err != nil {
			return err
		}
		groups = append(groups, rest...)
	}
	return nil
}

// mayAsk leaves out sites that were silent, so that each batch need not wait for them.
func (n *Node) mayAsk(site int) bool { return site == n.Self || n.peers[site].inReach() }

func (r *reading) readData(ctx context.Context, groups []uint64, fingerprints bool) error {
	l := r.Layout
	for _, group := range groups {
		r.stripes[group] = &stripe{group: group, vector: make([]uint64, l.Data), known: map[int][]byte{}}
	}
	replies, err := r.exchange(ctx, func(site int) *sitepb.Request {
		if r.epoch = r.Node.epoch; !r.mayAsk(site) {
			return nil
		}
		own := slices.DeleteFunc(slices.Clone(groups), func(group uint64) bool { return !l.HoldsData(site, group) })
		return &sitepb.Request{Body: &sitepb.Request_ReadData{ReadData: &sitepb.ReadData{Groups: own, Fingerprints: fingerprints}}}
	})
	if err != nil {
		return err
	}
	// For a missing site it is the last level that any other knows to be committed.
	r.levels = slices.Clone(r.snapshot().Levels)
	for _, reply := range replies {
		for site, level := range reply.GetHeader().GetLevels() {
			r.levels[site] = max(r.levels[site], level)
		}
	}
	for site, reply := range replies {
		if reply == nil || reply.Progress.Restoring {
			continue
		}
		r.levels[site] = reply.Progress.Stable
		for _, b := range reply.Blocks {
			if s, position := r.stripes[b.Group], l.Position(site, b.Group); s != nil && position < l.Data && len(b.Versions) == 1 && len(b.Content) <= layout.BlockSize {
				s.known[position], s.vector[position] = b.Content, b.Versions[0]
			}
		}
	}
	return nil
}

// readSums asks for as many more checksums as each group lacks blocks, and reports whether there were any to ask for.
func (r *reading) readSums(ctx context.Context, groups []uint64) (asked bool, err error) {
	l := r.Layout
	wanted := make([][]uint64, l.Sites)
	r.mu.Lock()
	for _, group := range groups {
		s := r.stripes[group]
		for lacking := l.Data - len(s.known); lacking > 0 && s.tried < l.Checksums; s.tried++ {
			if site := l.Site(l.Data+(s.tried+r.attempt)%l.Checksums, group); r.mayAsk(site) && !r.peers[site].progress.GetRebuilding() {
				wanted[site], asked = append(wanted[site], group), true
				lacking--
			}
		}
	}
	r.mu.Unlock()
	replies, err := r.exchange(ctx, func(site int) *sitepb.Request {
		if len(wanted[site]) == 0 {
			return nil
		}
		return &sitepb.Request{Body: &sitepb.Request_ReadSums{ReadSums: &sitepb.ReadSums{Groups: wanted[site], Levels: r.levels}}}
	})
	for site, reply := range replies {
		for _, b := range reply.GetBlocks() {
			if slices.Contains(wanted[site], b.Group) {
				r.stripes[b.Group].addSum(l.Position(site, b.Group), b)
			}
		}
	}
	return asked, err
}

// addSum takes a checksum if it is made of the versions that the stripe has.
func (s *stripe) addSum(position int, b *sitepb.Block) {
	if len(b.Versions) != len(s.vector) || len(b.Content) > layout.BlockSize {
		return
	}
	for i, version := range b.Versions {
		if _, known := s.known[i]; (known || s.summed) && version != s.vector[i] {
			return
		}
	}
	s.known[position], s.vector, s.summed = b.Content, b.Versions, true
}

func (r *reading) decode(groups []uint64) (whole []*stripe, rest []uint64, err error) {
	restoring := r.Restoring()
	for _, group := range groups {
		s := r.stripes[group]
		if own := r.Layout.Position(r.Self, group); restoring && s.summed && s.vector[own] == 0 {
			// A block that was never written needs none of the others.
			s.data = make([][]byte, r.Layout.Data)
		} else if len(s.known) < r.Layout.Data {
			rest = append(rest, group)
			continue
		} else if s.data, err = r.Layout.Reconstruct(s.known); err != nil {
			return nil, nil, err
		}
		whole = append(whole, s)
	}
	return whole, rest, nil
}

// release ends the holds of the last gather.
func (n *Node) release(ctx context.Context) {
	_, _ = n.exchange(ctx, func(site int) *sitepb.Request {
		if !n.mayAsk(site) {
			return nil
		}
		return &sitepb.Request{Body: &sitepb.Request_ReadData{ReadData: new(sitepb.ReadData)}}
	})
}

// batch returns the next groups below end in which this site holds data, or else checksums, and the group after them.
func (n *Node) batch(from, end uint64, ofData bool) (groups []uint64, next uint64) {
	for next = from; next < end && len(groups) < batchSize; next++ {
		if n.Layout.HoldsData(n.Self, next) == ofData {
			groups = append(groups, next)
		}
	}
	return groups, next
}

// extent returns a group above all that have anything, if enough sites answer to be sure.
func (n *Node) extent(ctx context.Context) (end uint64, err error) {
	replies, err := n.survey(ctx)
	if err != nil {
		return 0, err
	}
	own := n.snapshot()
	end = own.Groups
	withSums, withData := 0, 0
	for _, reply := range replies {
		if p := reply.GetProgress(); p != nil {
			end = min(max(end, p.Groups), maxGroup)
			withSums, withData = withSums+count(!p.Rebuilding), withData+count(!p.Restoring)
		}
	}
	if withSums < n.Layout.Data && withData+count(!own.Restoring) < n.Layout.Sites {
		return 0, n.tooFew()
	}
	return end, nil
}

func count(holds bool) int {
	if holds {
		return 1
	}
	return 0
}
