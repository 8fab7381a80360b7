// Package dock connects a host to its Virtual-A whenever that is plugged in.
// It checks that the VA is the current one, keeps the host's acknowledgements
// on it, and runs a Role, which decides what to put there and what to take.
package dock

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

var (
	// ErrNone says that a mount has never had a VA.
	ErrNone = errors.New("this mount has no VA; make one with cfs va init DEVICE --mount MOUNTPOINT, or name one with cfs va connect DEVICE")
	// ErrEjected says that the user has disconnected the VA.
	ErrEjected = errors.New("the VA is disconnected; plug it in, or run cfs va connect")
)

// A Role is what a host does with a VA.
type Role interface {
	// Admit fits the root and this host to each other, before the VA is used.
	// It changes neither if it refuses.
	Admit(v *va.VA, root *va.Root) error
	// Take replays a little of what the VA has for this host, and Give records a
	// little of what it has for the others. They report whether they did anything.
	// They take turns, and their errors end the visit unless they are a Stall.
	Take(context.Context, *Visit) (bool, error)
	Give(context.Context, *Visit) (bool, error)
	// Spent returns what may leave the VA now.
	Spent(*va.Root) va.Set
}

// A Dock is safe for concurrent use.
type Dock struct {
	Ledger  *Ledger
	Devices va.Devices
	Key     *va.Key
	Host    string
	// CacheDir is the folder that has this host's own copy.
	CacheDir string
	// Unrecorded counts this host's work that the VA has yet to take. It is never called in an edit.
	Unrecorded func() va.Backlog
	// Usual is a device to look at besides the last one. It may be empty.
	Usual  string
	Role   Role
	Logger *slog.Logger
	// Start runs a task until the cache closes.
	Start func(func(context.Context))
	// Changed is raised when a visit begins or ends, or an attempt fails.
	Changed wake.Signal

	// docking is held while a VA is opened or closed.
	docking sync.Mutex
	resting rest
	// mounted has the media that were there when the last visit ended.
	mounted media.Table
	probing atomic.Bool

	visit   atomic.Pointer[Visit]
	problem atomic.Pointer[error]
}

// Check fails if the cache belongs to another VA or host than the dock's.
func (d *Dock) Check() error {
	switch self := d.Ledger.identity(); {
	case d.Ledger.Root() == nil:
	case self.key != d.Key.Fingerprint():
		return errors.New("the cache belongs to another key; check --key, or choose another --cache")
	case self.host != d.Host:
		return fmt.Errorf("the cache is that of the host %q; use --host %s, or choose another --cache", self.host, self.host)
	}
	return nil
}

// Visit returns the present visit, or says why there is none.
func (d *Dock) Visit() (*Visit, error) {
	if v := d.visit.Load(); v != nil {
		if err := v.Err(); err != nil {
			return nil, err
		}
		return v, nil
	}
	if p := d.problem.Load(); p != nil {
		return nil, *p
	} else if d.Ledger.Root() == nil {
		return nil, ErrNone
	}
	return nil, va.ErrAbsent
}

// Device is where the VA is, or was last.
func (d *Dock) Device() string { return d.Ledger.identity().device }

func (d *Dock) note(problem error) {
	if old := d.problem.Swap(&problem); old == nil || (*old).Error() != problem.Error() {
		d.Logger.Info("the VA is not connected", "reason", problem)
		d.Changed.Raise()
	}
}

// Connect returns a visit to the VA on a device, or with none named wherever
// it can be found. Size is for a VA that it has to make.
func (d *Dock) Connect(ctx context.Context, device string, intent Intent, size int64) (*Visit, error) {
	if d.Ledger.Root() == nil && (device == "" || intent == Rebuild) {
		return nil, ErrNone
	}
	v := d.visit.Load()
	if v != nil && v.check() && (device == "" || device == v.Device) {
		return v, nil
	}
	if device == "" {
		device = cmp.Or(d.find(ctx, "", nil), d.Device())
	}
	d.docking.Lock()
	defer d.docking.Unlock()
	if v := d.visit.Load(); v != nil && v.check() && device == v.Device {
		return v, nil
	} else if err := d.vacate(); err != nil {
		return nil, err
	}
	return d.connect(ctx, device, intent, size)
}

// Init makes a VA from its first root, and connects it.
func (d *Dock) Init(ctx context.Context, device string, root va.Root) (*Visit, error) {
	d.docking.Lock()
	defer d.docking.Unlock()
	if err := d.vacate(); err != nil {
		return nil, err
	}
	opened, err := va.Create(ctx, d.Devices, device, d.Key, root)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", device, err)
	}
	return d.begin(opened, device, Asked)
}

// vacate waits for a visit that has failed to end, and fails if one is going well.
func (d *Dock) vacate() error {
	v := d.visit.Load()
	if v == nil {
		return nil
	} else if v.check() {
		return fmt.Errorf("the VA on %s is connected; run cfs va disconnect first", v.Device)
	}
	_ = d.end(v, v.Err()) // it has failed already
	return nil
}

func (d *Dock) connect(ctx context.Context, device string, intent Intent, size int64) (v *Visit, err error) {
	opened, err := va.Open(ctx, d.Devices, device, d.Key)
	if errors.Is(err, va.ErrAbsent) && intent == Rebuild {
		opened, err = va.Create(ctx, d.Devices, device, d.Key, replacement(d.Ledger.Root(), size))
	}
	if err == nil {
		v, err = d.begin(opened, device, intent)
	}
	if err == nil {
		return v, nil
	}
	if errors.Is(err, va.ErrRefused) && (intent == Found || device == d.Device()) {
		d.leave(device, false)
	}
	if errors.Is(err, va.ErrRefused) && intent == Rebuild {
		err = fmt.Errorf("%w (a rebuild starts on a device with no folder %s)", err, va.FolderName)
	}
	if err = fmt.Errorf("%s: %w", device, err); d.Ledger.Root() != nil {
		d.note(err)
	}
	return nil, err
}

func (d *Dock) begin(opened *va.VA, device string, intent Intent) (*Visit, error) {
	v := newVisit(d, opened, device, intent == Rebuild)
	sharesDisk := d.sharesDisk(opened.Alive(), device)
	if err := v.Change(func(e *va.Edit) error {
		if err := d.admit(e.Root, intent); err != nil {
			return err
		} else if err := d.Role.Admit(opened, e.Root); err != nil {
			return err
		}
		e.Root.Host(d.Host).SharesDisk = sharesDisk
		self := d.Ledger.identity()
		self.host, self.key, self.device = d.Host, d.Key.Fingerprint(), device
		self.medium = d.probe(opened.Alive(), device, func() {}).Size
		self.within, _ = filepath.Rel(media.Mounted().Holding(device).Point, device)
		return d.Ledger.setIdentity(self)
	}); err != nil {
		_ = opened.Close()
		return nil, err
	}
	d.resting = rest{}
	d.visit.Store(v)
	d.problem.Store(nil)
	d.Logger.Info("the VA is connected", "device", device)
	d.Start(func(ctx context.Context) {
		why := v.work(ctx)
		d.docking.Lock()
		defer d.docking.Unlock()
		_ = d.end(v, why) // nothing is lost by a VA that was not closed
	})
	d.Changed.Raise()
	return v, nil
}

// end closes a visit, unless that has been done. It needs the lock.
func (d *Dock) end(v *Visit, why error) error {
	if d.visit.Load() != v {
		return nil
	}
	err := v.close(why)
	if errors.Is(why, va.ErrRefused) || errors.Is(why, ErrEjected) {
		d.leave(v.Device, errors.Is(why, ErrEjected))
	}
	d.mounted = media.Mounted()
	d.note(why)
	d.visit.Store(nil)
	d.Changed.Raise()
	return err
}

// Disconnect acknowledges what this host has, writes a checkpoint and lets go
// of the VA, until it is plugged in again or asked for.
func (d *Dock) Disconnect(v *Visit) error {
	d.docking.Lock()
	defer d.docking.Unlock()
	return d.end(v, ErrEjected)
}

// Known returns the newest root that this host knows, with what it has itself
// up to date, or nil if it has never had the VA.
func (d *Dock) Known() *va.Root {
	root := d.Ledger.Root()
	if root == nil {
		return nil
	}
	root = root.Clone()
	if me := root.Host(d.Host); me != nil {
		holdings := d.Ledger.Holdings()
		me.Has, me.Owed = holdings.Has, holdings.Owed(root, d.Host).Size()
	}
	return root
}
