package vm

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/client"
	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/folder/carry"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/vm"
	"github.com/caravanfs/caravanfs/internal/feature/vm/qemu"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const patience = 2 * time.Minute

func noise(size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return data
}

// A site is a server whose volume has, or will have, one VM.
type site struct {
	*cfstest.Cluster
	t      *testing.T
	server *cfstest.Server
}

func newSite(t *testing.T) site {
	t.Parallel()
	cfstest.Need(t, qemu.Program)
	c := cfstest.New(t)
	return site{c, t, c.Serve()}
}

// A host is a mount, and the VM's folder in it.
type host struct {
	*cfstest.Mount
	t    *testing.T
	dir  string
	link *testbed.Link
}

func (s site) host(name string, flags ...string) host {
	link := s.Link(s.server, testbed.Shape{})
	m := s.Mount(s.server, rig.MountOptions{Name: name, Via: link, Flags: flags})
	// The comma and the space would end a path in QEMU's options, or in a shell.
	return host{m, s.t, m.Path("my vm,share=off"), link}
}

// withCounter returns a host that has made a counter with a disk of some size.
func (s site) withCounter(name string, size int) host {
	h := s.host(name)
	h.vm("create", "--disk", counterImage(s.t, h.Home, size), "--memory", "16M")
	h.Sync()
	return h
}

func (h host) try(verb string, args ...string) (string, error) {
	return h.Cfs(append([]string{"vm", verb, h.dir}, args...)...)
}

func (h host) vm(verb string, args ...string) string {
	h.t.Helper()
	out, err := h.try(verb, args...)
	cfstest.Check(h.t, err)
	return out
}

// refuses wants an exit status, and one line with some words in it.
func (h host) refuses(status int, words, verb string, args ...string) {
	h.t.Helper()
	_, err := h.try(verb, args...)
	if failed := cfstest.Failure(h.t, err); failed.Status != status || !strings.Contains(failed.Stderr, words) || strings.Count(failed.Stderr, "\n") != 1 {
		h.t.Errorf("want status %d and one line with %q, got %v", status, words, failed)
	}
}

func asJSON[T any](h host, verb string, args ...string) (value T) {
	h.t.Helper()
	cfstest.Check(h.t, json.Unmarshal([]byte(h.vm(verb, append(args, "--json")...)), &value))
	return value
}

func (h host) resume(args ...string) vm.Resumed {
	h.t.Helper()
	return asJSON[vm.Resumed](h, "resume", args...)
}

type suspension struct {
	vm.Saved
	Device carry.StashReport
}

func (h host) suspend(args ...string) suspension {
	h.t.Helper()
	return asJSON[suspension](h, "suspend", args...)
}

func (h host) history() []vm.Version { h.t.Helper(); return asJSON[[]vm.Version](h, "history") }

func (h host) state() vm.State { h.t.Helper(); return asJSON[[]vm.Summary](h, "list")[0].State }

func (h host) awaitState(want vm.State) {
	h.t.Helper()
	cfstest.Eventually(h.t, "the VM to be "+string(want), func() bool { return h.state() == want })
}

// wantHistory compares lines such as "2 alpha suspended", which may end in "aside" or "current".
func (h host) wantHistory(want ...string) {
	h.t.Helper()
	var got []string
	for _, v := range h.history() {
		number, _, _ := strings.Cut(v.Version, "-")
		got = append(got, fmt.Sprint(number, " ", v.Host, " ", v.Event, map[bool]string{true: " aside"}[v.Aside], map[bool]string{true: " current"}[v.Current]))
	}
	if strings.Join(got, "; ") != strings.Join(want, "; ") {
		h.t.Fatalf("the history is %q, want %q", got, want)
	}
}

// runInForeground returns the process that runs the guest.
func (h host) runInForeground() *rig.Process {
	h.t.Helper()
	p, err := h.Spawn(h.Command("cfs", "vm", "resume", h.dir, "--foreground"))
	cfstest.Check(h.t, err)
	cfstest.Check(h.t, p.Await(func() bool { return strings.Contains(p.Log(), "cfs vm console") }))
	return p
}

// cached counts the bytes of a file that the host's cache has.
func (h host) cached(file string) (bytes int64) {
	h.t.Helper()
	c, within, err := client.Find(file)
	cfstest.Check(h.t, err)
	cfstest.Check(h.t, control.ListCache(h.t.Context(), c, within, func(item api.CacheItem) error {
		bytes += item.Cached
		return nil
	}))
	return bytes
}

func (h host) write(file, text string) {
	h.t.Helper()
	cfstest.Check(h.t, os.WriteFile(file, []byte(text), 0o644))
}

// converge syncs the hosts, which must then have no conflict.
func converge(hosts ...host) {
	for _, h := range append(hosts, hosts[:len(hosts)-1]...) {
		h.t.Helper()
		if h.Sync(); h.Status().Conflicts != 0 {
			h.t.Fatalf("%s has conflicts: %s", h.Name, h.Run("conflicts"))
		}
	}
}
