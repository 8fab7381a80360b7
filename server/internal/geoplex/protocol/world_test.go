package protocol

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// blocksPerSite is small, so that writes collide.
const blocksPerSite = 4

var errLost = errors.New("the message was lost")

// A world is real nodes on disks that lose power, and a network that does whatever its seed says.
// Each node's jobs are coroutines, which stop at every exchange.
type world struct {
	*testing.T
	random *rand.Rand
	layout *layout.Layout
	now    time.Time
	hosts  []*host // by site; nil while it is destroyed
	// zombies are replaced folders that still run, and that nothing is sent to.
	zombies []*host
	tasks   []*task
	flying  []*message
	// late are copies of requests, which turn up at any time.
	late []*message
	// cut has the sites that reach no others.
	cut map[int]bool
	// history has, by site and round, the logical disk after that round. confirmed has the last that Push finished.
	history   []map[uint64]image
	confirmed []uint64
	// verdicts has, by site, the last recovery that has chosen its level.
	verdicts map[int]*sitepb.Member
	salvage  bool
	// seen counts what has happened, to show that the seeds cover it.
	seen map[string]int
}

// An image is the versions of a site's blocks.
type image [blocksPerSite]struct {
	version uint64
	content string
}

// A host is one data folder, and the process that runs on it.
type host struct {
	w     *world
	site  int
	disk  *faultdisk.Disk
	table *seglog.Log
	node  *Node
	// rotten has the places that fail to read.
	rotten map[string]bool
	// running is the task that has the processor.
	running *task
	// checked is one more than the writes that its disk had seen when its checksums were last verified.
	checked int
}

type task struct {
	host     *host
	job      string
	resume   func() (struct{}, bool)
	stop     func()
	yield    func(struct{}) bool
	outcomes []Outcome
	awaited  int
}

// A message is a request, or once it has been answered, the reply. A copy belongs to no task.
type message struct {
	from, to int
	task     *task
	request  *sitepb.Request
	outcome  *Outcome
}

func newWorld(t *testing.T, seed uint64, sites, checksums int) *world {
	l, err := layout.New(sites, checksums)
	must(t, err)
	w := &world{T: t, random: rand.New(rand.NewPCG(seed, 0)), layout: l, cut: map[int]bool{}, confirmed: make([]uint64, sites), verdicts: map[int]*sitepb.Member{}, seen: map[string]int{}}
	for site := range sites {
		w.history = append(w.history, map[uint64]image{0: {}})
		w.hosts = append(w.hosts, w.boot(site, faultdisk.New(w.random.Uint64()), false))
	}
	t.Cleanup(w.close)
	return w
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (w *world) boot(site int, disk *faultdisk.Disk, lost bool) *host {
	h := &host{w: w, site: site, disk: disk, rotten: map[string]bool{}}
	var err error
	h.table, err = seglog.Open(disk, seglog.Options{SegmentSize: 1 << 20})
	must(w.T, err)
	names := make([]string, w.layout.Sites)
	for i := range names {
		names[i] = fmt.Sprint("site ", i)
	}
	h.node, err = Open(Config{Layout: w.layout, Names: names, Self: site, Table: h.table, Disk: disk, Medium: h, Network: h, Lost: lost, Now: func() time.Time {
		w.now = w.now.Add(time.Microsecond)
		return w.now
	}})
	must(w.T, err)
	return h
}

// halt ends a host's process. Its requests fly on.
func (w *world) halt(h *host) {
	h.disk.CutAfter(1)
	for _, t := range slices.Clone(w.tasks) {
		if t.host == h {
			h.running = nil
			t.stop()
			w.tasks = slices.DeleteFunc(w.tasks, func(other *task) bool { return other == t })
		}
	}
	_ = h.table.Close()
}

func (w *world) crash(h *host) {
	disk := h.disk.Reboot()
	w.halt(h)
	if w.hosts[h.site] == h {
		w.hosts[h.site] = w.boot(h.site, disk, true)
		w.hosts[h.site].rotten = h.rotten
	} else {
		w.zombies = slices.DeleteFunc(w.zombies, func(z *host) bool { return z == h })
	}
}

func (w *world) close() {
	for _, h := range slices.Concat(w.hosts, w.zombies) {
		if h != nil {
			w.halt(h)
		}
	}
}

// fork returns the world after a power cut at every site, with a sound network.
func (w *world) fork() *world {
	f := &world{T: w.T, random: rand.New(rand.NewPCG(1, 2)), layout: w.layout, now: w.now, confirmed: slices.Clone(w.confirmed), verdicts: maps.Clone(w.verdicts), seen: w.seen}
	for site, h := range w.hosts {
		f.history, f.hosts = append(f.history, maps.Clone(w.history[site])), append(f.hosts, nil)
		if h != nil {
			f.hosts[site] = f.boot(site, h.disk.Reboot(), true)
			f.hosts[site].rotten = maps.Clone(h.rotten)
		}
	}
	return f
}

// A place here is the content itself, so the medium is whatever the node's own table remembers.

func (h *host) Read(_ uint64, place []byte) ([]byte, error) {
	if h.rotten[string(place)] {
		return nil, kv.ErrDamaged
	}
	return bytes.Clone(place), nil
}

func (h *host) Mend(block uint64, place, content []byte) error {
	if !bytes.Equal(place, content) {
		h.w.Errorf("block %d of site %d was mended with %x, not %x", block, h.site, content, place)
	}
	h.w.seen["a mended block"]++
	delete(h.rotten, string(place))
	return nil
}

func (h *host) Restore(blocks []Write, _ *kv.Batch) (places [][]byte, _ error) {
	for _, b := range blocks {
		places = append(places, b.Content)
	}
	return places, nil
}

func (h *host) Assemble(bool) error { return nil }

// Genuine knows that content here repeats every eight bytes.
func (h *host) Genuine(_ uint64, content []byte) bool {
	return len(content) <= 8 || bytes.HasPrefix(content, content[8:])
}

func (h *host) Exchange(_ context.Context, requests []*sitepb.Request) []Outcome {
	t, outcomes := h.running, slices.Repeat([]Outcome{{Err: errLost}}, len(requests))
	if t == nil {
		return outcomes // its process has ended
	}
	t.outcomes = outcomes
	for site, request := range requests {
		if request != nil {
			t.awaited++
			h.w.flying = append(h.w.flying, &message{from: h.site, to: site, task: t, request: proto.CloneOf(request)})
		}
	}
	t.yield(struct{}{})
	return t.outcomes
}

// start runs a job on a host up to its first exchange, unless it is running already.
func (w *world) start(h *host, job string, work func(*host) error) {
	if slices.ContainsFunc(w.tasks, func(t *task) bool { return t.host == h && t.job == job }) {
		return
	}
	t := &task{host: h, job: job}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		t.yield = yield
		err := work(h)
		switch {
		case errors.As(err, new(*Refusal)):
			if w.seen["a refusal"]++; w.hosts[h.site] == h {
				w.Errorf("%s of site %d: %v", job, h.site, err)
			}
		case err != nil && !errors.As(err, new(*TooFewError)) && !slices.ContainsFunc([]error{ErrWaiting, ErrAbandoned, errDeciding, faultdisk.ErrPowerCut}, func(kind error) bool { return errors.Is(err, kind) }):
			w.Errorf("%s of site %d: %v", job, h.site, err)
		}
	})
	w.tasks = append(w.tasks, t)
	w.run(t)
}

func (w *world) run(t *task) {
	t.host.running = t
	if _, more := t.resume(); !more {
		w.tasks = slices.DeleteFunc(w.tasks, func(other *task) bool { return other == t })
	}
}

// deliver takes a message one way, unless it is to be lost.
func (w *world) deliver(i int, lose bool) {
	m := w.flying[i]
	w.flying = slices.Delete(w.flying, i, i+1)
	if lose = lose || w.cut[m.from] || w.cut[m.to]; m.outcome == nil && !lose && w.hosts[m.to] != nil {
		reply, err := w.hosts[m.to].node.Answer(m.from, m.request)
		if errors.As(err, new(*Refusal)) || errors.Is(err, errMalformed) {
			w.Errorf("site %d: %v", m.to, err)
		}
		if m.outcome = (&Outcome{proto.CloneOf(reply), err}); m.task != nil {
			w.flying = append(w.flying, m)
		}
	} else if t := m.task; t != nil && slices.Contains(w.tasks, t) {
		if m.outcome != nil && !lose {
			t.outcomes[m.to] = *m.outcome
		}
		if t.awaited--; t.awaited == 0 {
			w.run(t)
		}
	}
}

func (w *world) drain() {
	for len(w.flying) > 0 {
		w.deliver(0, false)
	}
}

// write is the job of a site that serves: it finishes a round, or begins one.
func write(h *host) error {
	w, n := h.w, h.node
	if _, underWay := n.Outstanding(); !underWay {
		version, after := n.NextVersion(), w.history[h.site][n.snapshot().Stable]
		var writes []Write
		for _, block := range w.random.Perm(blocksPerSite)[:1+w.random.IntN(3)] {
			// Lengths differ, and now and then a block is erased.
			content := layout.Trim(bytes.Repeat(binary.BigEndian.AppendUint64(nil, w.random.Uint64()), w.random.IntN(6)))
			writes = append(writes, Write{Block: uint64(block), Place: content, Content: content})
			after[block].version, after[block].content = version, string(content)
		}
		w.history[h.site][version] = after
		if err := n.Begin(writes, new(kv.Batch)); err != nil {
			return err
		}
	}
	return push(h)
}

func push(h *host) error {
	err := h.node.Push(context.Background())
	if level := h.node.snapshot().Stable; err == nil && level > h.w.confirmed[h.site] {
		h.w.confirmed[h.site] = level
		h.w.seen["a finished round"]++
	}
	return err
}

func noMeter(uint64, uint64) {}

// repair is the job of a recovery, and the upkeep of any site.
func repair(h *host) error {
	ctx, n := context.Background(), h.node
	if n.Restoring() {
		if err := n.Claim(ctx, ""); err != nil {
			return err
		} else if level := n.snapshot().Stable; level < h.w.confirmed[h.site] {
			h.w.Errorf("site %d is being recovered at round %d, though %d was confirmed", h.site, level, h.w.confirmed[h.site])
		}
		h.w.verdicts[h.site] = n.snapshot().Roster[h.site]
		if err := n.Restore(ctx, h.w.salvage, noMeter); err != nil {
			return err
		}
		h.w.seen["a recovery"]++
	}
	if err := n.Survey(ctx); err != nil {
		return err
	}
	_, err := n.Mend(ctx, n.Damaged())
	return errors.Join(err, n.Rebuild(ctx, noMeter))
}

func scrub(h *host) error {
	return errors.Join(h.node.ScrubData(context.Background(), func(Tally) {}), h.node.ScrubSums(context.Background(), func(Tally) {}))
}
