package vm

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
)

// ResumeOptions vary a resume.
type ResumeOptions struct {
	// Force takes the VM from another host.
	Force bool
	// Boot starts from the disk alone, as after a power cut.
	Boot bool
}

// Resumed says how a guest was started.
type Resumed struct {
	Version string `json:"version"`
	// Booted says that it started from its disk alone.
	Booted bool `json:"booted"`
	KVM    bool `json:"kvm"`
	// Advisory says that the server has not confirmed the checkout.
	Advisory bool `json:"advisory"`
	// AfterCrash says that the last run ended without a suspend or a power-off.
	AfterCrash bool `json:"after_crash"`
	// Diverged counts the versions that were made apart from this one, since it was checked out.
	Diverged int `json:"diverged"`
	// TakenFrom is the host that had the VM, and Kept the version with its disk.
	TakenFrom string `json:"taken_from,omitempty"`
	Kept      string `json:"kept,omitempty"`
}

// A runner has the VM on this host, for as long as its guest runs.
type runner struct {
	session
	service *service
	topUp   topUp
}

// Run resumes the guest, calls ready, and returns once the guest is saved. When
// ctx ends or another host takes the VM over, it suspends the guest.
func (v *VM) Run(ctx context.Context, o ResumeOptions, ready func(Resumed)) (saved Saved, err error) {
	defer func() { err = explain(v.Dir, err) }()
	if err := qemu.Installed(); err != nil {
		return saved, err
	}
	lock, err := v.host.lock(ctx)
	if errors.Is(err, errRunning) {
		return saved, fmt.Errorf("%w (%s); use cfs vm console", err, v.status.Host)
	} else if err != nil {
		return saved, err
	}
	defer func() { _ = lock.Close() }()
	r := &runner{session: session{VM: v, console: new(console), config: qemu.Config{Lock: lock}}}
	if r.service, err = listen(v.host, r.console); err != nil {
		return saved, err
	}
	defer func() { r.service.end(saved, err) }()
	resumed, err := r.resume(ctx, o)
	if err != nil {
		return saved, err
	}
	r.service.begin(resumed)
	ready(resumed)
	ended := r.watch(ctx)
	r.close()
	_ = v.follow(context.WithoutCancel(ctx))
	saved, err = v.leave(ctx)
	return saved, cmp.Or(ended, err)
}

func (r *runner) resume(ctx context.Context, o ResumeOptions) (resumed Resumed, err error) {
	left, taken, err := r.acquire(ctx, o.Force)
	if err != nil {
		return resumed, err
	}
	defer func() {
		if err != nil {
			r.close()
			_, _ = r.leave(ctx) // the next command tries again
		}
	}()
	if taken.from != nil {
		resumed.TakenFrom = taken.from.Host
		if resumed.Kept, err = r.keep(ctx, taken.from); err != nil {
			return resumed, err
		}
	}
	all, n, m, err := r.current()
	if err != nil {
		return resumed, err
	}
	resumed.Version, resumed.Advisory = all.label(n.name), taken.advisory
	resumed.AfterCrash = m.Event == Crashed || left.Event == Crashed && !left.Aside
	if resumed.Diverged = max(0, len(all)-m.Earlier-1); resumed.Kept != "" {
		resumed.Diverged = max(0, resumed.Diverged-1)
	}
	if o.Boot {
		m.Guest, m.Content = nil, parts{Disk: m.Content.Disk}
	} else if m.Guest != nil && m.Guest.KVM && !qemu.HasKVM() {
		return resumed, errors.New("it was suspended under KVM, and /dev/kvm cannot be used here; resume it elsewhere, or boot its disk with --boot")
	}
	if err := r.copyVersion(ctx, n, m); err != nil {
		return resumed, err
	}
	r.origin = r.next(m.Event, n.name, len(all))
	r.origin.Content.Disk = m.Content.Disk
	if err := r.writeManifest(r.work(originFile), r.origin); err != nil {
		return resumed, err
	}
	var ahead sync.WaitGroup
	defer ahead.Wait()
	ahead.Go(func() { _ = control.Prefetch(ctx, r.mount, r.order(n, m)) })
	if err := r.start(ctx, m); err != nil {
		return resumed, err
	}
	if resumed.Booted, resumed.KVM = r.booted, r.config.KVM; !r.booted {
		r.topUp.rest = []api.Extent{{Path: r.inVolume(n.file(memoryFile)), Length: r.config.Memory}}
	}
	return resumed, nil
}

// watch returns once the guest has stopped, with an error unless its working copy is sealed.
func (r *runner) watch(ctx context.Context) error {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	stop, ctx := ctx.Done(), context.WithoutCancel(ctx)
	suspend := func() error {
		if err := r.follow(ctx); err != nil {
			return err
		}
		return r.suspend(ctx)
	}
	for displaced := false; ; {
		select {
		case <-stop:
			return suspend()
		case failed := <-r.service.suspends:
			err := suspend()
			if err == nil {
				return nil
			}
			failed <- explain(r.Dir, err)
		case <-r.machine.Exited():
			if again, err := r.exited(ctx); !again {
				return err
			}
		case <-tick.C:
			if err := syscall.Fstatfs(int(r.config.Disk.Fd()), new(syscall.Statfs_t)); errors.Is(err, syscall.ENOTCONN) {
				return err
			}
			r.machine.Retry()
			r.topUp.consider(ctx, r.VM)
			if held, err := r.holds(); err == nil && !held && !displaced {
				if displaced = true; suspend() == nil {
					return nil
				}
			}
		}
	}
}

// exited boots again a guest that asked for that, and seals one that has powered off.
func (r *runner) exited(ctx context.Context) (again bool, err error) {
	reboot, err := r.machine.Wait()
	if err = cmp.Or(err, r.follow(ctx)); err != nil {
		return false, err
	} else if !reboot {
		return false, r.finish(ctx, r.next(PoweredOff, r.origin.Parent, r.origin.Earlier))
	}
	r.topUp.rest = nil
	err = r.boot(ctx)
	return err == nil, err
}
