package peers

import (
	"context"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

// A homeNode is the server as one more node.
type homeNode struct {
	to    *remote.Link
	meter *transport.Meter
	// probes belongs to whoever has the group's turn to probe.
	probes schedule
}

func (h *homeNode) connected() bool { return h.to.State().Connected }

func (h *homeNode) link() (link routing.Link, connected bool) {
	// A wrong guess that the home is fast would keep peers from being asked at all.
	const modest = 400 << 10
	e := h.meter.Estimate()
	if e.Guessed {
		e.Rate = min(e.Rate, modest)
	}
	return routing.Link{RoundTrip: e.RoundTrip, Rate: max(e.Rate, 1)}, h.connected()
}

func (h *homeNode) busy() bool { return h.meter.Busy() }

// measure times the link if that is due. Transfers do so themselves.
func (h *homeNode) measure(ctx context.Context) {
	if h.meter.Estimate().Guessed {
		h.probes = schedule{}
	}
	if !h.connected() || h.busy() || !h.probes.due(time.Now(), false) {
		return
	}
	h.probes.measured(time.Now())
	// The guess stays if this fails.
	_ = h.to.Do(ctx, func(home remote.Home) error {
		if introducer := remote.IntroducerOf(home); introducer != nil {
			return introducer.Measure(ctx)
		}
		return nil
	})
}

// fetch gets whole blocks on a peer's behalf.
func (h *homeNode) fetch(ctx context.Context, refs []content.Ref, take func(int, []byte)) {
	if !h.connected() {
		return
	}
	// The reader sees what is missing, and goes elsewhere.
	_ = h.to.Do(ctx, func(home remote.Home) error {
		return home.Fetch(ctx, wantsOf(refs), func(i int, p blockstream.Parcel) {
			if block, err := p.Open(refs[i], nil); err == nil {
				take(i, block)
			}
		})
	})
}
