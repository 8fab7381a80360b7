// Package venustest gives tests whole caches of a volume that has no server, with its VA in a folder.
package venustest

import (
	"context"
	"errors"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/venus"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

// A Volume is some hosts, and the VA that is connected to one of them at most.
type Volume struct {
	Device string
	t      *testing.T
	key    *venus.VAKey
	at     *Host
}

// New makes an empty volume for some hosts.
func New(t *testing.T, hosts ...string) *Volume {
	v, keyPath := &Volume{t: t, Device: t.TempDir()}, filepath.Join(t.TempDir(), "key")
	errCreate := venus.CreateVA(Patiently(t), va.Spec{Device: v.Device, Hosts: hosts, Size: 64 << 20}, keyPath)
	key, errLoad := venus.LoadVAKey(keyPath)
	hosttest.Must(t, errCreate, errLoad)
	v.key = key
	return v
}

// A Host is one cache.
type Host struct {
	*venus.Venus
	Options venus.Options
	t       *testing.T
	volume  *Volume
}

// Mount opens an empty cache, and leaves the VA there.
func (v *Volume) Mount(name string) *Host {
	v.t.Helper()
	v.Eject()
	h := &Host{t: v.t, volume: v}
	h.Options = venus.Options{VA: v.Device, VAKey: v.key, Host: name, CacheDir: v.t.TempDir(), CacheSize: 64 << 20}
	var err error
	h.Venus, err = venus.Open(Patiently(v.t), h.Options)
	hosttest.Must(v.t, err)
	v.t.Cleanup(func() { _ = h.Close() })
	v.at = h
	h.Visit()
	return h
}

// Eject disconnects the VA from the host that has it.
func (v *Volume) Eject() {
	v.t.Helper()
	if v.at != nil {
		hosttest.Must(v.t, v.at.DisconnectVA(Patiently(v.t)))
		v.at = nil
	}
}

// Visit brings the VA to the host, and returns once each has all that the other has.
func (h *Host) Visit() {
	h.t.Helper()
	ctx := Patiently(h.t)
	if h.volume.at != h {
		h.volume.Eject()
		hosttest.Must(h.t, h.ConnectVA(ctx, h.volume.Device))
		h.volume.at = h
	}
	hosttest.Must(h.t, h.ReplayVA(ctx), h.Sync(ctx))
}

func (h *Host) find(at string) (a venus.Attr, err error) {
	a.Handle = venus.RootHandle
	for name := range strings.SplitSeq(at, "/") {
		if err == nil {
			a, _, err = h.Tree().Lookup(Patiently(h.t), a.Handle, name)
		}
	}
	return a, err
}

// Write saves a file in the top folder.
func (h *Host) Write(name, text string) {
	h.t.Helper()
	ctx, tree := Patiently(h.t), h.Tree()
	a, err := h.find(name)
	if errors.Is(err, syscall.ENOENT) {
		a, err = tree.Create(venus.RootHandle, name, venus.Spec{Mode: 0o644})
	} else if err == nil {
		err = tree.Open(a.Handle, true)
	}
	hosttest.Must(h.t, err)
	hosttest.Must(h.t, tree.Truncate(ctx, a.Handle, 0), tree.Write(ctx, a.Handle, []byte(text), 0),
		tree.Flush(ctx, a.Handle), tree.Release(a.Handle, true))
}

// Want ends the test unless a path has some text.
func (h *Host) Want(at, text string) {
	h.t.Helper()
	a, err := h.find(at)
	hosttest.Must(h.t, err)
	hosttest.Must(h.t, h.Tree().Open(a.Handle, false))
	data := make([]byte, a.Size+1)
	n, err := h.Tree().Read(Patiently(h.t), a.Handle, data, 0)
	hosttest.Must(h.t, err, h.Tree().Release(a.Handle, false))
	if string(data[:n]) != text {
		h.t.Fatalf("%s has %.40q, not %.40q", at, data[:n], text)
	}
}

// WantError ends a test unless an error has some words.
func WantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}

// Patiently returns a context whose deadline keeps a sync trying on a slow machine.
func Patiently(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}
