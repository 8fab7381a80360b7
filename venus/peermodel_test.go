package venus

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

// A caravan is one user's hosts, which share their caches and their work.
type caravan struct {
	*workload
	world *world
	hosts []*host
	// witness is always in the server's reach, and keeps nothing.
	witness *host
	// Each host counts up in a file of its own. written is the last number
	// there, synced the last that the server is known to have, and read the last that each host has read.
	written, synced map[*host]int
	read            map[[2]*host]int
}

func TestModelPeersPoliciesAndForksKeepEveryLastCopyAndReadNothingStale(t *testing.T) {
	forSomeSeeds(t, func(t *testing.T, w *workload) {
		c := &caravan{workload: w, world: newWorld(t), written: map[*host]int{}, synced: map[*host]int{}, read: map[[2]*host]int{}}
		c.witness = c.world.host("witness", func(o *Options) { o.Metered, o.Follow = true, FollowManually })
		for i, name := range []string{"ana", "ben", "cyd"} {
			h := c.world.host(name, sharing, func(o *Options) { o.WholeFileSize, o.Follow = 1, time.Duration(i/2)*FollowManually })
			c.hosts = append(c.hosts, h)
			must(t, h.write(counterOf(h), []byte("0")))
			h.sync()
		}
		c.gather()
		c.world.setPolicy(volume.Policy(w.random.IntN(3)))
		for range 120 {
			switch h, choice := c.any(), w.random.IntN(10); {
			case choice < 2:
				w.upset(c.world, h)
			case choice < 6:
				c.stir(h)
				c.checkPromises()
			default:
				w.step(h)
			}
		}
		c.finish()
	})
}

// The workload leaves names with this prefix alone.
const counterPrefix = "counter of "

func counterOf(h *host) string { return counterPrefix + h.options.Host }

func (c *caravan) any() *host { return c.hosts[c.random.IntN(len(c.hosts))] }

func (c *caravan) gather() {
	for _, h := range c.hosts {
		h.sync()
		h.meets(slices.DeleteFunc(slices.Clone(c.hosts), func(other *host) bool { return other == h })...)
	}
}

func (c *caravan) stir(h *host) {
	ctx, cancel := context.WithTimeout(context.Background(), 150*time.Millisecond)
	defer cancel()
	switch choice := c.random.IntN(20); {
	case choice < 2:
		policy := volume.Policy(c.random.IntN(3))
		c.note(h, "makes the volume %v", policy)
		c.world.setPolicy(policy)
	case choice < 5:
		c.note(h, "evicts all that it may")
		for ref := range c.texts {
			must(c.t, h.parts.Cache.Drop(ref))
		}
	case choice < 6:
		other := c.any()
		c.note(h, "takes from %s: %v", other.options.Host, h.TakeFrom(ctx, other.options.Host))
	case choice < 7 && len(c.writers[h]) == 0:
		c.note(h, "retires: %v", h.Retire(ctx))
	case choice < 10:
		c.note(h, "idles")
		wake.Sleep(context.Background(), 250*time.Millisecond)
	case choice < 14:
		c.count(ctx, h)
	default:
		c.checkFresh(ctx, h, c.any())
	}
}

func (c *caravan) count(ctx context.Context, h *host) {
	c.written[h]++
	text := strconv.Itoa(c.written[h])
	c.texts[refOf(text)] = text
	must(c.t, h.write(counterOf(h), []byte(text)))
	if len(c.writers[h]) == 0 && h.parts.Link.State().Connected && h.SendSound(ctx) == nil {
		c.synced[h] = c.written[h]
	}
	c.note(h, "counts to %d, and has synced %d", c.written[h], c.synced[h])
}

// checkFresh fails if a host reads less than it has before, or less than a refresh has promised.
func (c *caravan) checkFresh(ctx context.Context, h, of *host) {
	least, attempts := c.read[[2]*host{h, of}], h.parts.Link.State().Attempts
	refreshed := h.parts.Link.State().Connected && h.Refresh(ctx) == nil
	data, err := h.read(counterOf(of))
	if state := h.parts.Link.State(); refreshed && state.Connected && state.Attempts == attempts {
		least = max(least, c.synced[of])
	}
	c.note(h, "reads %q of %s, refreshed %v: %v", data, of.options.Host, refreshed, err)
	if errors.Is(err, ErrOffline) {
		return
	}
	must(c.t, err)
	if got, err := strconv.Atoi(string(data)); err != nil || got < least || got > c.written[of] {
		c.t.Fatalf("%s reads %q of %s, want %d to %d", h.options.Host, data, of.options.Host, least, c.written[of])
	} else {
		c.read[[2]*host{h, of}] = got
	}
}

// checkPromises fails if the server counts on a copy that its host could drop, or has committed a name with no copy.
func (c *caravan) checkPromises() {
	ctx := patiently(c.t)
	must(c.t, c.witness.Reconnect(ctx))
	named, _, err := c.witness.LogSince(ctx, c.witness.parts.View.Position())
	must(c.t, err)
	files := map[content.Ref]bool{}
	for _, n := range named {
		files[n.Content] = true
	}
	must(c.t, c.witness.parts.Link.DoKeepers(ctx, func(k *remote.Keepers) error {
		available, _, err := k.Locate(ctx, slices.Collect(maps.Keys(files)))
		if err != nil || slices.Contains(available, false) {
			return fmt.Errorf("the log names content that nobody has: %w", err)
		}
		for _, h := range c.hosts {
			only, err := k.OnlyAt(ctx, h.parts.Golden.Keeper().ID)
			if err != nil {
				return err
			}
			broken := slices.DeleteFunc(only, func(file content.Ref) bool {
				return !slices.ContainsFunc(content.Changed(file, content.Ref{}, h.parts.Cache.Get), func(p content.Piece) bool {
					return !h.parts.Cache.Has(p.Ref) || !h.parts.Cache.Retains(p.Ref)
				})
			})
			// It may have been freed of some meanwhile.
			if only, err = k.OnlyAt(ctx, h.parts.Golden.Keeper().ID); err != nil || slices.ContainsFunc(broken, func(file content.Ref) bool { return slices.Contains(only, file) }) {
				return fmt.Errorf("%s has not kept %v: %w", h.options.Host, broken, err)
			}
		}
		return nil
	}))
}

// finish retires every host, after which the server alone must have everything.
func (c *caravan) finish() {
	for _, h := range c.hosts {
		c.finishAll(h)
		h.partition(false)
		must(c.t, h.Reconnect(patiently(c.t)))
	}
	for _, h := range c.hosts {
		// Its work may wait for that of a host that merges later.
		if h.Forked() {
			c.note(h, "merges: %v", h.Merge(patiently(c.t)))
		}
	}
	for _, h := range c.hosts {
		h.until("delivered its work", func() bool { return h.Sync(patiently(c.t)) == nil && h.Status().Pending == 0 })
	}
	c.checkPromises()
	for _, h := range c.hosts {
		must(c.t, h.Retire(patiently(c.t)))
	}
	newcomer := c.world.host("new", func(o *Options) { o.Metered = true })
	want := newcomer.snapshot()
	c.checkEnd(newcomer, want)
	for _, h := range c.hosts {
		h.sync()
		if differences := h.snapshot().differences(want); differences != nil {
			c.t.Errorf("%s and a new host differ: %v", h.options.Host, differences)
		}
		if s := h.Status(); s.Pending != 0 || s.PendingBytes != 0 || s.Golden.Files != 0 || want[counterOf(h)].data != strconv.Itoa(c.written[h]) {
			c.t.Errorf("%s has counted to %d, and the server to %s: %+v", h.options.Host, c.written[h], want[counterOf(h)].data, s)
		}
	}
	var all []content.Ref
	named, _, err := c.witness.LogSince(patiently(c.t), c.witness.parts.View.Position())
	for _, n := range named {
		all = append(all, n.Content)
	}
	must(c.t, errors.Join(err, c.witness.parts.Link.Do(patiently(c.t), func(home remote.Home) error {
		missing, err := home.Missing(patiently(c.t), all)
		if slices.Contains(missing, true) {
			return errors.New("the server lacks an older version")
		}
		return err
	})))
}
