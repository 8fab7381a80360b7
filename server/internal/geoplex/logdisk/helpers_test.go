package logdisk

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

// A plex is three sites with one checksum, which call each other directly. Only the first has a log.
type plex struct {
	*testing.T
	random  *rand.Rand
	sites   [3]*site
	now     time.Time
	cramped bool
	// sent counts the bytes of all deltas.
	sent int
	// states has the log's content after each record that ended a batch.
	states map[uint64]map[string]string
}

type site struct {
	own, folder *faultdisk.Disk
	table       *seglog.Log
	disk        *Disk
	node        *protocol.Node
	*Shipper
}

func newPlex(t *testing.T, seed uint64) *plex {
	p := &plex{T: t, random: rand.New(rand.NewPCG(seed, 0)), now: time.Unix(1, 0), states: map[uint64]map[string]string{0: {}}}
	for i := range p.sites {
		p.boot(i, faultdisk.New(seed), faultdisk.New(seed), false)
	}
	t.Cleanup(func() {
		for _, s := range p.sites {
			s.halt()
		}
	})
	p.must(p.openLog())
	return p
}

func (p *plex) must(err error) {
	p.Helper()
	if err != nil {
		p.Fatal(err)
	}
}

func (p *plex) boot(i int, own, folder *faultdisk.Disk, lost bool) {
	s := &site{own: own, folder: folder}
	l, err := layout.New(3, 1)
	p.must(err)
	s.table, err = seglog.Open(own, seglog.Options{SegmentSize: 32 << 10})
	p.must(err)
	s.disk, err = Open(Key{byte(i + 1)}, folder, s.table)
	p.must(err)
	s.node, err = protocol.Open(protocol.Config{
		Layout: l, Names: []string{"a", "b", "c"}, Self: i, Table: s.table, Disk: own, Medium: s.disk, Network: caller{p, i}, Now: time.Now, Lost: lost,
	})
	p.must(err)
	p.sites[i] = s
}

func (s *site) halt() {
	s.own.CutAfter(1)
	s.folder.CutAfter(1)
	if _ = s.table.Close(); s.Shipper != nil {
		_ = s.Log.Close()
	}
}

type caller struct {
	*plex
	from int
}

func (c caller) Exchange(_ context.Context, requests []*sitepb.Request) []protocol.Outcome {
	outcomes := make([]protocol.Outcome, len(requests))
	for to, request := range requests {
		if request != nil {
			for _, delta := range request.GetPrepare().GetDeltas() {
				c.sent += len(delta.Change)
			}
			outcomes[to].Reply, outcomes[to].Err = c.sites[to].node.Answer(c.from, request)
		}
	}
	return outcomes
}

// openLog also checks that the log is in a state that it has been in, and forgets the later ones.
func (p *plex) openLog() (err error) {
	p.Helper()
	s := p.sites[0]
	if s.Shipper, err = s.disk.OpenLog(p.Context(), s.node, seglog.Options{SegmentSize: 150 << 10}); err != nil {
		return err
	}
	maps.DeleteFunc(p.states, func(seq uint64, _ map[string]string) bool { return seq > s.Log.Seq() })
	if s.Log.Seq() < s.Protected() || len(s.Log.Damaged()) > 0 {
		p.Fatalf("the log ends at record %d, though %d is protected; damaged: %q", s.Log.Seq(), s.Protected(), s.Log.Damaged())
	}
	p.checkLog()
	return nil
}

func (p *plex) state() map[string]string {
	return p.states[slices.Max(slices.Collect(maps.Keys(p.states)))]
}

func (p *plex) checkLog() {
	p.Helper()
	log, found := p.sites[0].Log, map[string]string{}
	p.must(kv.Each(p.Context(), log, []byte("k"), func(key, _ []byte) error {
		value, err := log.Get(key)
		found[string(key)] = string(value)
		return err
	}))
	if !maps.Equal(found, p.state()) {
		p.Fatalf("at record %d the log has %q, not %q, or other values", log.Seq(), slices.Sorted(maps.Keys(found)), slices.Sorted(maps.Keys(p.state())))
	}
}

// put writes a random value, or with no size deletes the key.
func (p *plex) put(key, size int) error {
	name, value := fmt.Sprint("k", key), make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{byte(p.random.Uint32()), byte(p.random.Uint32())}).Read(value)
	batch, next := new(kv.Batch), maps.Clone(p.state())
	if next[name] = string(value); size == 0 {
		batch.Delete([]byte(name))
		delete(next, name)
	} else {
		batch.PutBlob([]byte(name), value)
	}
	err := p.sites[0].Log.Write(batch)
	if err == nil {
		p.states[p.sites[0].Log.Seq()] = next
	}
	return err
}

// step finishes a round and begins one, and reports whether there was any to begin.
func (p *plex) step(blocks int) (bool, error) {
	// As after a start, or at a heartbeat.
	if err := errors.Join(p.sites[0].node.Survey(p.Context()), p.sites[0].Finish(p.Context())); err != nil && !errors.Is(err, protocol.ErrAbandoned) {
		return false, err
	}
	return p.sites[0].Begin(Terms{Now: p.now, Blocks: blocks, Cramped: p.cramped})
}

func (p *plex) protect() {
	p.Helper()
	for begun, err := true, error(nil); begun; p.must(err) {
		begun, err = p.step(16)
	}
	if s := p.sites[0]; s.Protected() != s.Log.Seq() || s.Lag() != 0 {
		p.Fatalf("record %d of %d is protected, and %d bytes lag", s.Protected(), s.Log.Seq(), s.Lag())
	}
}

func (p *plex) powerCut(i int) {
	s := p.sites[i]
	s.own.CutAfter(1)
	s.folder.CutAfter(1)
	own, folder := s.own.Reboot(), s.folder.Reboot()
	s.halt()
	p.boot(i, own, folder, true)
}

// recover destroys a site and rebuilds it, with a power cut after so many writes to its log's folder, unless that is zero.
func (p *plex) recover(i, cutAfter int) {
	p.Helper()
	protected := p.sites[0].Protected()
	p.sites[i].halt()
	if p.boot(i, faultdisk.New(p.random.Uint64()), faultdisk.New(p.random.Uint64()), true); cutAfter > 0 {
		p.sites[i].folder.CutAfter(cutAfter)
	}
	run := func() error {
		n, noMeter := p.sites[i].node, func(uint64, uint64) {}
		p.must(n.Claim(p.Context(), ""))
		if err := n.Restore(p.Context(), false, noMeter); err != nil {
			return err
		}
		return n.Rebuild(p.Context(), noMeter)
	}
	if err := run(); cutAfter == 0 {
		p.must(err)
	} else {
		p.powerCut(i)
		p.must(run())
	}
	if i == 0 {
		if p.must(p.openLog()); p.sites[0].Log.Seq() < protected {
			p.Fatalf("recovered up to record %d, though %d was protected", p.sites[0].Log.Seq(), protected)
		}
	}
}

// contents returns the files of a disk, by name.
func (p *plex) contents(d *faultdisk.Disk) map[string][]byte {
	names, err := d.List()
	p.must(err)
	files := map[string][]byte{}
	for _, name := range names {
		file, err := d.Open(name)
		p.must(err)
		files[name], err = io.ReadAll(io.NewSectionReader(file, 0, math.MaxInt64))
		p.must(errors.Join(err, file.Close()))
	}
	return files
}
