// Package transfers has the commands that show a mount's uploads and downloads, and steer them.
// The outbox and the fetcher own the queues.
package transfers

import (
	"cmp"
	"context"
	"errors"
	"math"
	"path"
	"strconv"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/venus/internal/backend"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/store"
)

// These settings hold bytes a second, in decimal.
const (
	settingUp   = "limit-up"
	settingDown = "limit-down"
)

// A Dispatcher is safe for concurrent use.
type Dispatcher struct {
	Parts   *backend.Parts
	Fetcher *fetch.Fetcher

	// steering is held while a pause or the limits change.
	steering sync.Mutex
}

// RestoreLimits applies the limits that a cache remembers.
func RestoreLimits(s *store.Store, meter *transport.Meter) {
	for setting, limit := range map[string]*transport.Cap{settingUp: &meter.Up, settingDown: &meter.Down} {
		perSecond, _ := strconv.ParseInt(string(s.Setting(setting)), 10, 64)
		limit.Set(perSecond)
	}
}

func (d *Dispatcher) limits() api.Limits {
	return api.Limits{Up: d.Parts.Meter.Up.Get(), Down: d.Parts.Meter.Down.Get()}
}

// Limit changes the caps on the traffic with the server, remembers them, and returns both.
func (d *Dispatcher) Limit(_ context.Context, c api.LimitChange) (api.Limits, error) {
	d.steering.Lock()
	defer d.steering.Unlock()
	err := cmp.Or(api.CheckLimit(c.Up), api.CheckLimit(c.Down))
	if err == nil && c.SetUp {
		err = d.Parts.Store.SetSetting(settingUp, strconv.AppendInt(nil, c.Up, 10))
		d.Parts.Uploader.Speed.Reset()
	}
	if err == nil && c.SetDown {
		err = d.Parts.Store.SetSetting(settingDown, strconv.AppendInt(nil, c.Down, 10))
	}
	RestoreLimits(d.Parts.Store, d.Parts.Meter)
	return d.limits(), err
}

// PauseTransfers stops uploads, and downloads that no program needs, or lets them go on. A new mount is not paused.
func (d *Dispatcher) PauseTransfers(_ context.Context, paused bool) error {
	d.steering.Lock()
	defer d.steering.Unlock()
	d.Parts.Uploader.Brake.Set(paused)
	d.Fetcher.Pause(paused)
	d.Parts.View.Moved.Raise()
	return nil
}

// TransferFirst puts the waiting transfers of a path, and of all below it, before the others.
func (d *Dispatcher) TransferFirst(ctx context.Context, at string) error {
	top, err := d.Parts.Lister.Resolve(ctx, at)
	if err != nil {
		return err
	}
	var pending []volume.ID
	below := map[volume.ID]bool{}
	err = d.Parts.Lister.Walk(ctx, top, at, math.MaxInt, false, func(v names.Visit) error {
		below[v.ID] = true
		if d.Parts.View.Outbox.Pending(v.ID) {
			pending = append(pending, v.ID)
		}
		return nil
	})
	if err != nil {
		return err
	}
	uploads := d.Parts.View.Outbox.First(pending)
	downloads := d.Fetcher.First(func(id volume.ID) bool { return below[id] })
	if uploads+downloads == 0 {
		return errors.New("nothing of it is in the queue; see cfs transfers")
	}
	return nil
}

// pathOf returns a node's present path, or otherwise if it has none.
func (d *Dispatcher) pathOf(id volume.ID, otherwise string) string {
	n, _ := d.Parts.View.Node(id)
	if !n.Live() {
		return otherwise
	}
	at, missing := d.Parts.View.Path(n)
	if !missing.IsZero() {
		return path.Join("…", at)
	}
	return cmp.Or(at, ".")
}
