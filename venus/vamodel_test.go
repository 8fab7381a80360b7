package venus

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/internal/store/va/vatest"
	"github.com/caravanfs/caravanfs/internal/testing/judge"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

// A journey is a workload on hosts that share a key. It notes what they have
// reported as having two copies.
type journey struct {
	*workload
	route *route
	// reported has the work that each host has reported so.
	reported map[*host]judge.Knowledge
	// safe is the part of the log that has been reported, and blocks its content.
	safe   []volume.Position
	blocks map[content.Ref]bool
	// whole is false from the loss of a device until the loss has been made good.
	whole bool
	// squeezed says that some host has had to keep content back from a full key.
	squeezed bool
}

func newJourney(w *workload, r *route) *journey {
	return &journey{workload: w, route: r, reported: map[*host]judge.Knowledge{}, blocks: map[content.Ref]bool{}, whole: true}
}

func TestModelVAMovesAndLosesNothingThatHadTwoCopies(t *testing.T) {
	forSomeSeeds(t, func(t *testing.T, w *workload) {
		j := newJourney(w, newRoute(t, va.MinSize, "ana", "ben", "cyd"))
		for range 80 {
			j.step()
			j.checkAnyDeviceCanGo()
		}
		j.finish()
		j.route.settle()
		j.checkEnd(j.route.hosts[0], j.route.checkAlike())
		for _, h := range j.route.hosts {
			if s := h.Status().VA; s.OneCopy != (api.Amount{}) {
				t.Errorf("%s ends with one copy of %+v", h.options.Host, s.OneCopy)
			}
		}
	})
}

func TestModelVACarriesAServersWorkExactlyOnce(t *testing.T) {
	forSomeSeeds(t, func(t *testing.T, w *workload) {
		j := newJourney(w, newAttachedRoute(t, va.MinSize, "ana", "ben", "cyd"))
		for range 100 {
			if j.random.IntN(8) == 0 {
				j.changeLink(j.pick())
			}
			j.step()
		}
		j.finish()
		j.deliverKeptBack()
		// Work that the VA has, any host can deliver.
		for range 2 {
			for _, h := range j.route.hosts {
				h.partition(false)
				j.route.stay(h)
				h.sync()
			}
		}
		newcomer := j.route.host("new")
		want := newcomer.snapshot()
		j.checkEnd(newcomer, want)
		for _, h := range j.route.hosts {
			h.sync()
			if differences := h.snapshot().differences(want); differences != nil {
				t.Errorf("%s and a new host differ: %v", h.options.Host, differences)
			}
			if s := h.Status(); s.Pending != 0 || s.PendingBytes != 0 {
				t.Errorf("%s still has %d changes and %d bytes pending", h.options.Host, s.Pending, s.PendingBytes)
			}
		}
	})
}

func (j *journey) pick() *host { return j.route.hosts[j.random.IntN(len(j.route.hosts))] }

func (j *journey) finish() {
	for _, h := range j.route.hosts {
		j.finishAll(h)
	}
}

// deliverKeptBack lets the hosts whose content is not all on the key give it to the server, since no other can.
func (j *journey) deliverKeptBack() {
	j.route.leave()
	var keepers []*host
	for _, h := range j.route.hosts {
		if keepsBack(h) {
			h.partition(false)
			must(j.t, h.Reconnect(patiently(j.t)))
			keepers = append(keepers, h)
		}
	}
	for _, h := range keepers {
		// Its work may rest on another's.
		h.until("delivers its work", func() bool { return h.Sync(patiently(j.t)) == nil })
	}
}

func (j *journey) changeLink(h *host) {
	if j.random.IntN(3) > 0 {
		j.note(h, "goes offline")
		h.Disconnect()
		return
	}
	j.note(h, "goes online")
	must(j.t, h.Reconnect(patiently(j.t)))
}

func (j *journey) step() {
	r, h := j.route, j.pick()
	if r.at != nil && j.random.IntN(3) > 0 {
		h = r.at
	}
	switch choice := j.random.IntN(100); {
	case choice < 53:
		j.workload.step(h)
	case choice < 58:
		j.finishAll(h)
		j.repair(h)
	case choice < 64:
		j.addBallast(h)
	case choice < 74:
		h = j.pick()
		j.note(h, "gets the key")
		r.goTo(h)
	case choice < 80:
		h = j.pick()
		j.note(h, "gets the key, pulled from the last host")
		r.pull()
		r.goTo(h)
	case choice < 86 && r.at != nil:
		h = r.at
		j.note(h, "has the key fail while it works")
		r.files.CutAfter(1 + j.random.IntN(12))
		j.workload.step(h)
		j.hurry(h)
		r.pull()
	case choice < 92 && r.at != nil:
		h = r.at
		j.note(h, "replays and records")
		must(j.t, h.ReplayVA(patiently(j.t)))
		j.hurry(h)
	case choice < 97:
		j.crash(h)
	case choice < 98 && j.whole:
		j.loseKey()
	case j.whole:
		j.loseHost(j.random.IntN(len(r.hosts)))
	}
	j.hearReports()
}

// addBallast fills the VA up, with files that the workload leaves alone until it comes upon them.
func (j *journey) addBallast(h *host) {
	number := len(j.history)
	data := fmt.Sprint(number) + string(noise(byte(number), 300<<10+j.random.IntN(900<<10)))
	j.do(h, judge.Call{Verb: judge.Write, Path: fmt.Sprint("ballast", number), Data: data})
}

// hurry gives a host a moment to record, and leaves its open files as they are.
func (j *journey) hurry(h *host) {
	ctx, cancel := context.WithTimeout(context.Background(), 100*time.Millisecond)
	defer cancel()
	defer h.parts.Uploader.Hurry()()
	if visit, err := h.backend.Dock().Visit(); err == nil {
		_ = visit.Flush(ctx)
	}
	_ = h.awaitUploads(ctx, func() bool { return h.Status().Pending <= len(j.writers[h]) })
}

func (j *journey) crash(h *host) {
	powerCut := j.random.IntN(2) == 0
	j.note(h, "crashes; with a power cut: %v", powerCut)
	safe := j.judge.Knows(j.number(h))
	if powerCut {
		safe = j.reported[h]
	}
	j.lose(h, safe)
	if h != j.route.at {
		h.crash(powerCut)
		return
	}
	j.route.pull()
	h.crash(powerCut)
	if j.random.IntN(2) == 0 {
		j.route.goTo(h)
	}
}

func (j *journey) loseKey() {
	hosts := slices.Clone(j.route.hosts)
	j.random.Shuffle(len(hosts), func(a, b int) { hosts[a], hosts[b] = hosts[b], hosts[a] })
	j.note(hosts[0], "starts to rebuild the lost key")
	j.route.rebuild(hosts...)
	j.afterLoss()
}

func (j *journey) loseHost(i int) {
	r, lost := j.route, j.route.hosts[i]
	if r.at == lost {
		r.pull()
	}
	// The judge knows no file whose name outlives its content.
	if keepsBack(lost) {
		j.note(lost, "has the only copy of content whose name has travelled, and is spared")
		return
	}
	j.note(lost, "is destroyed")
	j.lose(lost, j.reported[lost])
	j.judge.Forget(j.number(lost))
	lost.disk.CutAfter(1)
	_ = lost.Close()
	other := r.hosts[(i+1)%len(r.hosts)]
	r.goTo(other)
	// It may hold the only copy of content that no change names yet.
	must(j.t, other.AddVAHost(patiently(j.t), lost.options.Host, true))
	r.hosts[i] = r.join(lost.options.Host)
	j.reported[r.hosts[i]] = j.reported[lost]
	j.afterLoss()
}

// keepsBack reports whether the key may have a name of a host's without its content.
func keepsBack(h *host) bool {
	if role, withServer := h.backend.Dock().Role.(*relay.Relay); withServer {
		box := h.parts.View.Outbox
		carried := box.Carried()
		unconfirmed := func(e *outbox.Entry) bool { return len(e.Files()) > 0 && !slices.Contains(carried, e) }
		return slices.ContainsFunc(box.Sealed(), unconfirmed) || role.Owed().Changes > 0
	}
	holdings := h.backend.Dock().Ledger.Holdings()
	return len(holdings.Late)+len(holdings.Old) > 0
}

func (j *journey) afterLoss() {
	if j.whole = false; j.route.key == nil {
		// Hosts that took the work from the VA hold it as their own.
		for _, h := range j.route.hosts {
			j.route.stay(h)
		}
		j.whole = true
	}
}

// hearReports asks every host whether all that it has, has two copies.
func (j *journey) hearReports() {
	for _, h := range j.route.hosts {
		position := h.parts.View.Position()
		s := h.Status().VA
		if s.OneCopy != (api.Amount{}) {
			continue
		}
		// A host cannot know of a loss until the key has told it.
		if j.whole = j.whole || s.Connected && h == j.route.at; !j.whole {
			continue
		}
		j.reported[h] = j.judge.Knows(j.number(h))
		if j.route.key != nil {
			j.noteSafe(h, position.Seq)
		}
	}
}

func (j *journey) noteSafe(h *host, seq uint64) {
	log, err := home.Open(h.parts.Store, table.Key(table.Replica))
	must(j.t, err)
	for head, _ := log.Head(); uint64(len(j.safe)) < min(seq, head.Seq); {
		step, err := log.Step(uint64(len(j.safe)) + 1)
		must(j.t, err)
		j.safe = append(j.safe, step.Position())
		for _, n := range step.Nodes {
			if _, done := j.blocks[n.Content]; !done && !n.Content.IsHole() {
				_, err := content.Split(strings.NewReader(j.texts[n.Content]), func(ref content.Ref, _ []byte) error {
					j.blocks[ref] = true
					return nil
				})
				must(j.t, err)
			}
		}
	}
}

// A remnant is what would be left of a device after a power cut now.
type remnant struct {
	hasEntry func(volume.Position) bool
	hasBlock func(content.Ref) bool
}

// checkAnyDeviceCanGo reads every device's durable bytes, and finds each
// reported entry and block on two of them. A replaced version may have made way on a full key, and is then on one.
func (j *journey) checkAnyDeviceCanGo() {
	if !j.whole {
		return
	}
	j.squeezed = j.squeezed || slices.ContainsFunc(j.route.hosts, keepsBack)
	// Whatever has left the key was on the hosts before.
	key, closeKey := j.remnantOfKey(j.route.files.Reboot())
	defer closeKey()
	remnants := []remnant{key}
	for _, h := range j.route.hosts {
		store, err := seglog.Open(h.disk.Reboot(), seglog.Options{})
		must(j.t, err)
		defer func() { must(j.t, store.Close()) }()
		remnants = append(remnants, j.remnantOfHost(store))
	}
	twice := func(has func(remnant) bool) bool {
		first := slices.IndexFunc(remnants, has)
		return first >= 0 && slices.ContainsFunc(remnants[first+1:], has)
	}
	for _, p := range j.safe {
		if !twice(func(r remnant) bool { return r.hasEntry(p) }) {
			j.t.Fatalf("entry %d was reported as having two copies, and has not", p.Seq)
		}
	}
	j.squeezed = j.squeezed || slices.ContainsFunc(j.route.hosts, keepsBack)
	for ref := range j.blocks {
		has := func(r remnant) bool { return r.hasBlock(ref) }
		if !twice(has) && (!j.squeezed || !slices.ContainsFunc(remnants, has) || !j.wasReplaced(ref)) {
			j.t.Fatalf("block %v was reported as having two copies, and has not", ref)
		}
	}
}

// wasReplaced reports whether some host's log has replaced or deleted a version that has a block.
func (j *journey) wasReplaced(block content.Ref) (replaced bool) {
	note := func(version content.Ref) {
		_, err := content.Split(strings.NewReader(j.texts[version]), func(ref content.Ref, _ []byte) error {
			replaced = replaced || ref == block
			return nil
		})
		must(j.t, err)
	}
	for _, h := range j.route.hosts {
		log, err := home.Open(h.parts.Store, table.Key(table.Replica))
		must(j.t, err)
		head, _ := log.Head()
		versions := map[volume.ID]content.Ref{}
		for seq := uint64(1); seq <= head.Seq && !replaced; seq++ {
			entry, err := log.Entry(seq)
			must(j.t, err)
			for _, n := range entry.Nodes {
				if versions[n.ID] != n.Content {
					note(versions[n.ID])
				}
				if !n.Live() {
					note(n.Content)
				}
				versions[n.ID] = n.Content
			}
		}
	}
	return replaced
}

func (j *journey) remnantOfKey(files *faultdisk.Disk) (_ remnant, done func()) {
	port := new(vatest.Port)
	port.Plug(files)
	key, err := va.Open(context.Background(), port, keyPath, j.route.key.key)
	must(j.t, err)
	return remnant{
		func(p volume.Position) bool {
			data, err := key.Entry(p.Seq)
			must(j.t, err)
			step, err := volume.DecodeStep(data)
			return err == nil && step.Position() == p
		},
		func(ref content.Ref) bool {
			block, err := key.Block(ref)
			must(j.t, err)
			return block != nil
		},
	}, func() { must(j.t, key.Close()) }
}

func (j *journey) remnantOfHost(store *seglog.Log) remnant {
	log, err := home.Open(store, table.Key(table.Replica))
	must(j.t, err)
	return remnant{
		func(p volume.Position) bool {
			early, _ := store.Has(binary.BigEndian.AppendUint64(table.Key(table.Early), p.Seq))
			at, _ := log.PositionAt(p.Seq)
			return early || at == p
		},
		func(ref content.Ref) bool {
			has, _ := store.Has(ref.AppendKey(table.Key(table.Blocks)))
			return has
		},
	}
}
