package soak

import (
	"errors"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// pause, between a program's steps, holds the whole run to about half a core.
const pause = 150 * time.Millisecond

// A host is a mount on a link of its own, with two programs at work in it.
type host struct {
	*cfstest.Mount
	w      *world
	link   *testbed.Link
	author *author
	reader *reader

	// gate keeps the programs out of the bare mount point while the daemon is down.
	gate sync.RWMutex
	down atomic.Bool
	// hurried programs do not pause, so that a kill finds them in the middle of a step.
	hurried atomic.Bool
}

func (w *world) addHost(name, key string, shape testbed.Shape, flags ...string) *host {
	h := &host{w: w, link: w.Link(w.server, shape)}
	// The cache is small, so that it evicts and cleans all the time.
	flags = append(flags, "--share", "127.0.0.1:0", "--cache-size", "64MiB")
	h.Mount = w.Mount(w.server, rig.MountOptions{Via: h.link, Name: name, Key: key, Flags: flags})
	h.author, h.reader = newAuthor(h), &reader{host: h, random: newRandom(name + " reads")}
	w.hosts = append(w.hosts, h)
	return h
}

// repeat runs a program until it is stopped, or fails in a way that no fault excuses.
func (h *host) repeat(stop <-chan struct{}, step func() error) {
	for {
		h.gate.RLock()
		var err error
		if !h.down.Load() {
			err = step()
		}
		killed := h.down.Load() && h.KillExplains(err)
		h.gate.RUnlock()
		switch {
		case killed:
			h.w.tally.add(interrupted, 1)
		case errors.Is(err, syscall.EHOSTDOWN):
			h.w.tally.add("steps that needed what was out of reach", 1)
		case err != nil:
			h.w.t.Errorf("%s, %s: %v", time.Now().Format(time.TimeOnly), h.Name, err)
			return
		}
		wait := pause
		if h.hurried.Load() {
			wait = 0
		}
		select {
		case <-stop:
			return
		case <-time.After(wait):
		}
	}
}

// hurry has the programs work flat out for a moment before a kill.
func (h *host) hurry(moment time.Duration, kill func()) {
	h.hurried.Store(true)
	defer h.hurried.Store(false)
	time.Sleep(pause + moment)
	kill()
}

func (h *host) crash() {
	h.down.Store(true)
	h.Kill()
	h.gate.Lock()
}

func (h *host) recover() {
	h.Start()
	h.release()
}

func (h *host) release() {
	if h.down.Swap(false) {
		h.gate.Unlock()
	}
}
