package dock

import (
	"context"
	"path/filepath"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/internal/sys/watchdog"
)

// probePatience is how long a device may take to answer a question.
const probePatience = 3 * time.Second

// A rest names a device to leave alone until it has been unplugged.
type rest struct {
	device string
	// ejected says that the user wants no VA at all meanwhile.
	ejected bool
	seen    va.Sighting
}

// leave needs the lock.
func (d *Dock) leave(device string, ejected bool) {
	d.resting = rest{device, ejected, d.probe(context.Background(), device, func() {})}
}

// Run connects the VA whenever it is plugged in, until ctx ends.
func (d *Dock) Run(ctx context.Context) {
	// A host that has never had a VA has nothing to look for.
	known := func() bool { return d.Ledger.Root() != nil }
	for d.Changed.Until(ctx, known) == nil && wake.Sleep(ctx, time.Second/2) {
		d.poll(ctx)
	}
}

// poll returns where it has found the VA, if anywhere.
func (d *Dock) poll(ctx context.Context) (device string) {
	if d.visit.Load() != nil || d.Ledger.Root() == nil {
		return ""
	}
	d.docking.Lock()
	before, mounted := d.resting, d.mounted
	d.docking.Unlock()
	resting := before
	if resting.device != "" {
		if resting.seen = d.probe(ctx, resting.device, func() {}); !resting.seen.Follows(before.seen) {
			resting = rest{}
		}
	}
	if !resting.ejected {
		device = d.find(ctx, resting.device, mounted)
	}
	d.docking.Lock()
	defer d.docking.Unlock()
	if d.visit.Load() != nil || d.resting != before {
		return device
	}
	if d.resting = resting; device != "" {
		_, _ = d.connect(ctx, device, Found, 0) // noted
	} else if resting.device == "" {
		d.note(va.ErrAbsent)
	}
	return device
}

// find looks where the VA was, and then at the same path on media of the same
// size that are not among the old ones. Those could have only a backup of it.
func (d *Dock) find(ctx context.Context, except string, old media.Table) string {
	self := d.Ledger.identity()
	for _, place := range slices.Compact([]string{self.device, d.Usual}) {
		if place != "" && place != except && d.probe(ctx, place, func() {}).Size > 0 {
			return place
		}
	}
	for _, m := range media.Mounted().Media() {
		// While one medium keeps a search waiting, there is no other.
		if place := filepath.Join(m.Point, self.within); place != except && !slices.Contains(old, m) && !d.probing.Swap(true) {
			if size := d.probe(ctx, place, func() { d.probing.Store(false) }).Size; size > 0 && size == self.medium {
				return place
			}
		}
	}
	return ""
}

// probe calls answered when the device has, however late.
func (d *Dock) probe(ctx context.Context, device string, answered func()) va.Sighting {
	seen, _ := watchdog.Call[va.Sighting]{Limit: probePatience, Work: func(func()) va.Sighting {
		defer answered()
		return d.Devices.Probe(device, d.Key)
	}}.Do(ctx)
	return seen
}

// sharesDisk reports whether the VA on a device would be lost together with the cache.
func (d *Dock) sharesDisk(ctx context.Context, device string) bool {
	shares, _ := watchdog.Call[bool]{Limit: probePatience, Work: func(func()) bool {
		return d.Devices.SharesDisk(device, d.CacheDir)
	}}.Do(ctx)
	return shares
}

// VisitOrLeave is Visit, also for a VA that has only just been plugged in. If
// that cannot be connected, it is left alone from now on.
func (d *Dock) VisitOrLeave(ctx context.Context) (*Visit, error) {
	device := d.poll(ctx)
	d.docking.Lock()
	defer d.docking.Unlock()
	v, err := d.Visit()
	if failed := d.visit.Load(); err != nil && failed != nil {
		device = failed.Device
		_ = d.end(failed, err) // it has failed already
	}
	if err != nil && device != "" {
		d.leave(device, true)
	}
	return v, err
}
