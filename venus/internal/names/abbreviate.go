package names

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// Digests are four fifths of a listing, and a device's index has nearly all of
// them. So the home may send a few bytes of each, and one hash over the whole
// ones. What the indexes lack costs a second round trip.

// luck is how completing has lately gone, in decaying shares.
type luck struct {
	// asked is the share of pages that needed the second trip, and lacking that of digests.
	asked, lacking float64
}

// abbreviateFrom returns the size of page from which abbreviating saves time. It needs the lock.
func (l *Lister) abbreviateFrom() int {
	const (
		saved    = 26
		fastLink = 20 << 20
		// Fewer digests than this are not worth the risk of a second trip.
		worthATrip = 16
	)
	link := l.Meter.Estimate()
	if !l.Sources.HasDigests() || link.Rate > fastLink && !l.Thrifty {
		return 0
	}
	// The next folder may be one that the device has.
	if l.luck.lacking *= 0.95; l.luck.lacking > 0.5 {
		return 0
	}
	if l.Thrifty {
		return 2
	}
	return worthATrip + int(l.luck.asked*float64(link.In(link.RoundTrip))/saved)
}

// complete gives a page's nodes their whole digests.
func (l *Lister) complete(ctx context.Context, home remote.Home, seq uint64, page remote.Page) error {
	if page.Check == (content.Digest{}) {
		return nil
	}
	var (
		guess   = l.Sources.Completer(ctx)
		files   int
		lacking []*volume.Node
	)
	for _, n := range page.Nodes {
		if n.Content.IsHole() {
			continue
		}
		files++
		if digest, ok := guess(n.Content); ok {
			n.Content.Digest = digest
		} else {
			lacking = append(lacking, n)
		}
	}
	if files > 0 {
		l.mu.Lock()
		l.luck.asked += (float64(min(1, len(lacking))) - l.luck.asked) / 4
		l.luck.lacking += (float64(len(lacking))/float64(files) - l.luck.lacking) * min(0.6, float64(files)/100)
		l.mu.Unlock()
	}
	// If the check fails, an index has misled, and there is no telling where.
	for _, nodes := range [][]*volume.Node{lacking, page.Nodes} {
		if err := askDigests(ctx, home, seq, nodes); err != nil || volume.ContentCheck(page.Nodes) == page.Check {
			return err
		}
	}
	return errors.New("the server's listing does not match its own check")
}

func askDigests(ctx context.Context, home remote.Home, seq uint64, nodes []*volume.Node) error {
	if len(nodes) == 0 {
		return nil
	}
	ids, whole := make([]volume.ID, len(nodes)), make(map[volume.ID]content.Ref, len(nodes))
	for i, n := range nodes {
		ids[i] = n.ID
	}
	err := home.Validate(ctx, seq, ids, nil, false, func(page remote.Page) error {
		for _, n := range page.Nodes {
			whole[n.ID] = n.Content
		}
		return nil
	})
	for _, n := range nodes {
		n.Content = whole[n.ID]
	}
	return err
}
