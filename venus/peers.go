package venus

import (
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/lookaside/peer"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/venus/internal/peers"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

// joinPeers leaves v.peers nil for a volume that has no server.
func (v *Venus) joinPeers() (err error) {
	o := &v.options
	if o.VA == "" {
		v.cache.TrackPrivate()
		if o.Share != "" {
			v.tasks.start(v.publishWhatHomeHas)
		}
		var log peers.Log
		if o.Snapshot == "" {
			log = relay.Neighbour{Options: v.courierOptions()}
		}
		v.peers, err = peers.New(peers.Options{
			Log: log, Met: func() { v.uploader.SeekAgain() }, Scattered: func() bool { return v.steward.Policy() != volume.Shared },
			Key: o.Key, Host: o.Host, Papers: papers{v.store}, Blocks: v.cache, Link: v.link, Meter: &v.meter,
			Share: o.Share, Advertise: o.Advertise, Discover: o.Discover, Thrifty: o.Metered, Logger: o.Logger, Start: v.tasks.start,
		})
	} else if o.Share != "" || o.Discover {
		err = sources.ErrNoPeers
	}
	return err
}

// Peers describes the other mounts that this one knows. It never waits for the network.
func (v *Venus) Peers() (peer.Report, error) {
	if v.peers == nil {
		return peer.Report{}, sources.ErrNoPeers
	}
	return v.peers.Report(), nil
}

// papers are kept in the cache. One that cannot be read is as good as none.
type papers struct{ store *store.Store }

const ticketSetting = "ticket"

func (p papers) get(key []byte) []byte {
	value, _ := p.store.Get(key)
	return value
}

func (p papers) Volume() []byte { return p.get(table.Key(table.Identity)) }
func (p papers) Ticket() []byte { return p.get(settingKey(ticketSetting)) }
func (p papers) SaveTicket(signed []byte) error {
	return p.store.Set(settingKey(ticketSetting), signed)
}
