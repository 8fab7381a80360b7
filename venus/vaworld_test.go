package venus

import (
	"context"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/store/va/vatest"
)

const keyPath = "/key"

// A route is some hosts and the one key that travels between them.
type route struct {
	*world
	key   *VAKey
	files *faultdisk.Disk
	hosts []*host
	// at is the host that has the key plugged in, or nil.
	at *host
}

func patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func (h *host) port() *vatest.Port { return h.options.devices.(*vatest.Port) }

// newRoute makes a volume with no server, and mounts it on each host.
func newRoute(t *testing.T, size int64, names ...string) *route {
	r := &route{world: &world{t: t}, key: &VAKey{va.NewKey()}}
	port := new(vatest.Port)
	port.Plug(faultdisk.New(1))
	must(t, createVA(patiently(t), port, va.Spec{Device: keyPath, Hosts: names, Size: size}, r.key.key))
	r.files = port.Pull()
	for _, name := range names {
		r.hosts = append(r.hosts, r.join(name))
	}
	return r
}

// join mounts the volume with an empty cache, and leaves the key there.
func (r *route) join(name string, configure ...func(*Options)) *host {
	r.leave()
	port := new(vatest.Port)
	port.Plug(r.files)
	r.at = r.host(name, append([]func(*Options){func(o *Options) {
		if o.devices = port; r.key != nil {
			o.VA, o.VAKey = keyPath, r.key
		}
	}}, configure...)...)
	if r.key == nil && len(r.hosts) > 0 {
		must(r.t, r.at.ConnectVA(patiently(r.t), keyPath))
	}
	return r.at
}

// newAttachedRoute gives a server's volume a VA.
func newAttachedRoute(t *testing.T, size int64, names ...string) *route {
	r := &route{world: newWorld(t), files: faultdisk.New(1)}
	for _, name := range names {
		if r.hosts = append(r.hosts, r.join(name)); len(r.hosts) == 1 {
			must(t, r.at.AttachVA(patiently(t), va.Spec{Device: keyPath, Hosts: names, Size: size}))
		}
	}
	return r
}

// pull takes the key out without warning.
func (r *route) pull() {
	if r.at != nil {
		r.files, r.at = r.at.port().Pull(), nil
	}
}

// leave disconnects the key first.
func (r *route) leave() {
	r.t.Helper()
	if r.at != nil {
		must(r.t, r.at.DisconnectVA(patiently(r.t)))
		r.pull()
	}
}

func (r *route) plug(h *host) {
	r.leave()
	r.at = h
	h.port().Plug(r.files)
}

// goTo takes the key to a host, and does not wait for replay.
func (r *route) goTo(h *host) {
	r.t.Helper()
	r.plug(h)
	must(r.t, h.ConnectVA(patiently(r.t), keyPath))
}

// stay is goTo with replay.
func (r *route) stay(h *host) {
	r.t.Helper()
	r.goTo(h)
	must(r.t, h.ReplayVA(patiently(r.t)))
}

// rebuild tours the hosts with a blank key.
func (r *route) rebuild(hosts ...*host) {
	r.t.Helper()
	r.pull()
	r.files = faultdisk.New(2)
	for _, h := range hosts {
		r.plug(h)
		must(r.t, h.RebuildVA(patiently(r.t), keyPath, 0, false))
	}
}

// settle tours the hosts until nothing is left to carry, and returns how many tours that took.
func (r *route) settle() int {
	r.t.Helper()
	for tours := 1; tours < 40; tours++ {
		quiet := true
		for _, h := range r.hosts {
			r.stay(h)
			r.leave()
			s := h.Status().VA
			for _, other := range s.Hosts {
				quiet = quiet && s.Unrecorded == api.Amount{} && other.Needs == api.Amount{}
			}
		}
		if quiet {
			return tours
		}
	}
	for _, h := range r.hosts {
		r.t.Logf("%+v", *h.Status().VA)
	}
	r.t.Fatal("the hosts do not settle")
	return 0
}

// checkAlike compares the hosts' trees with the key away, and returns the first.
func (r *route) checkAlike() snapshot {
	r.t.Helper()
	r.leave()
	want := r.hosts[0].snapshot()
	for _, h := range r.hosts[1:] {
		if differences := h.snapshot().differences(want); differences != nil {
			r.t.Errorf("%s and %s differ: %v", h.options.Host, r.hosts[0].options.Host, differences)
		}
	}
	return want
}
