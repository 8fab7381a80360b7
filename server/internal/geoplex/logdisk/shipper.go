package logdisk

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/protocol"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

const (
	// A recovered log replays all since its base. A new base is due once that is both
	// baseEvery bytes and baseWorth times the size of a base.
	baseEvery = 64 << 20
	baseWorth = 50
	// Erasing a dead block costs as much traffic as writing one, and writing over it nothing more.
	// So it waits for a use for longWait, or for shortWait while the dead are over a quarter of the live.
	shortWait = time.Minute
	longWait  = 24 * time.Hour
)

// A target is a state of the log on its way to the logical disk.
type target struct {
	files []seglog.Extent // in order, so the base is last
	seal  *sitepb.Seal
	base  base
}

func (t *target) has(file uint64) bool {
	if t == nil {
		return false
	}
	_, found := slices.BinarySearchFunc(t.files, file, func(e seglog.Extent, file uint64) int { return cmp.Compare(e.ID, file) })
	return found
}

// A base is a file with a checkpoint, and how the log was then.
type base struct {
	seglog.Extent
	cleanings int
	total     int64
}

// A Shipper turns the changes of an open log into rounds. Only Log, Protected, Lag, Held and Repair are for concurrent use.
type Shipper struct {
	Log *seglog.Log

	disk  *Disk
	guard *guard
	node  *protocol.Node

	target *target
	// base is that of the last seal. Its checkpoint is of no use after a restart.
	base      base
	deadSince map[uint64]time.Time
	protected atomic.Pointer[sitepb.Seal]
}

func newShipper(d *Disk, g *guard, node *protocol.Node, log *seglog.Log) (*Shipper, error) {
	s := &Shipper{Log: log, disk: d, guard: g, node: node, deadSince: map[uint64]time.Time{}}
	g.untidy.Store(true)
	protected, err := d.seal(keyProtected)
	s.protected.Store(protected)
	return s, errors.Join(err, d.checkIdentity())
}

// Protected returns the number of the log's last record that a recovery would have.
func (s *Shipper) Protected() uint64 { return s.protected.Load().GetSeq() }

// Lag returns how many bytes of the log a recovery would lack.
func (s *Shipper) Lag() (bytes int64) {
	seal := s.protected.Load()
	if seal.GetSeq() == s.Log.Seq() {
		return 0
	}
	for _, e := range s.Log.Extents() {
		if e.ID == seal.GetLast() {
			bytes += e.Length - seal.Length
		} else if e.ID > seal.GetLast() {
			bytes += e.Length
		}
	}
	return max(bytes, 1)
}

// Held returns the size of the files that the log is done with, and that are still on the logical disk.
func (s *Shipper) Held() (bytes int64) {
	files, _ := s.disk.files()
	kept := &target{files: s.Log.Extents()}
	for file, f := range files {
		if file < baseFile && !kept.has(file) {
			bytes += f.length
		}
	}
	return bytes
}

// Shipping reports whether a state of the log has been chosen, and is not yet protected.
func (s *Shipper) Shipping() bool { return s.target != nil }

// Finish ends the round under way, if any, and removes the files that nothing needs any more.
func (s *Shipper) Finish(ctx context.Context) error {
	if err := s.node.Push(ctx); err != nil {
		return errors.Join(err, s.tidy())
	}
	seal, err := s.disk.seal(keySeal)
	if err != nil {
		return err
	} else if seal.GetNumber() != s.protected.Load().GetNumber() {
		var batch kv.Batch
		batch.Put(key(keyProtected), encode(seal))
		if err := s.disk.table.Write(&batch); err != nil {
			return err
		}
		s.protected.Store(seal)
	}
	if s.target != nil && seal != nil && s.target.seal.Number == seal.Number {
		s.base, s.target = s.target.base, nil
	}
	return s.tidy()
}

// Terms are those of a round.
type Terms struct {
	Now time.Time
	// Blocks is the most that it may have, and at least three.
	Blocks int
	// Later leaves new writes for another round.
	Later bool
	// Cramped says that the disk is nearly full, so that dead blocks must go at once.
	Cramped bool
}

// Begin starts a round if there is anything to do. It follows a Finish that succeeded.
func (s *Shipper) Begin(terms Terms) (begun bool, err error) {
	blocks := terms.Blocks
	r := &draft{Disk: s.disk, node: s.node}
	if r.files, err = s.disk.files(); err != nil {
		return false, err
	} else if err := s.eraseStrays(r, blocks); err != nil {
		return false, err
	}
	if len(r.writes) == 0 && terms.Cramped {
		err = s.eraseDead(r, terms)
	}
	if err == nil && len(r.writes) == 0 && s.target == nil && !terms.Later && s.outdated(r.files) {
		err = s.cut(r.files)
	}
	if err == nil && len(r.writes) == 0 && s.target != nil {
		if err = r.ship(s.target, blocks); err != nil {
			s.target = nil
		}
	} else if err == nil && len(r.writes) == 0 {
		err = s.eraseDead(r, terms)
	}
	if err != nil || len(r.writes) == 0 {
		return false, err
	}
	return true, s.node.Begin(r.writes, &r.effects)
}

// eraseStrays comes before all else, since the log now has other bytes in their places.
func (s *Shipper) eraseStrays(r *draft, blocks int) error {
	frontier := s.disk.frontier.Load()
	if frontier == nil {
		return nil
	}
	strays, err := r.spans(span{file: frontier.Last, offset: frontier.Length}, baseFile, blocks)
	if r.erase(strays); err != nil || len(strays) > 0 {
		return err
	}
	var batch kv.Batch
	batch.Delete(key(keyFrontier))
	if err := s.disk.table.Write(&batch); err != nil {
		return err
	}
	s.disk.frontier.Store(nil)
	s.guard.untidy.Store(true)
	return nil
}

func (s *Shipper) eraseDead(r *draft, terms Terms) error {
	var live, dead int64
	for file, f := range r.files {
		if !f.dead {
			live += f.length
		} else if dead += f.length; s.deadSince[file].IsZero() {
			s.deadSince[file] = terms.Now
		}
	}
	wait := longWait
	if dead > live/4 {
		wait = shortWait
	}
	for _, file := range slices.Sorted(maps.Keys(r.files)) {
		if r.files[file].dead && (terms.Cramped || terms.Now.Sub(s.deadSince[file]) >= wait) {
			spans, err := r.spans(span{file: file}, file+1, terms.Blocks)
			if r.erase(spans); err != nil || len(spans) > 0 {
				return err
			}
		}
	}
	return nil
}

// outdated reports whether the log has records that are not sealed, or has let go of segments that are.
func (s *Shipper) outdated(files map[uint64]fileState) bool {
	kept := &target{files: s.Log.Extents()}
	for file, f := range files {
		if f.live() && file < baseFile && !kept.has(file) {
			return true
		}
	}
	return s.Log.Seq() != s.Protected()
}

func (s *Shipper) cut(files map[uint64]fileState) error {
	cut, err := s.Log.Cut(s.base.ID == 0)
	if err != nil {
		return err
	}
	t := newTarget(cut, s.base, files)
	// A seal needs a new piece to carry it, and a base always is one.
	if cut.Checkpoint == nil && (cut.Cleanings != s.base.cleanings || cut.Seq == s.Protected() || t.seal.Total-s.base.total > max(baseEvery, baseWorth*s.base.Length)) {
		if cut, err = s.Log.Cut(true); err != nil {
			return err
		}
		t = newTarget(cut, s.base, files)
	}
	if cut.Checkpoint != nil {
		if t.base, err = s.writeBase(cut, t); err != nil {
			return err
		}
	}
	t.files, t.seal.Base, t.seal.Total = append(t.files, t.base.Extent), t.base.ID, t.seal.Total+t.base.Length
	s.target = t
	return nil
}

func newTarget(cut seglog.Cut, b base, files map[uint64]fileState) *target {
	// A power cut can bring back a segment that was cleaned. It has no live records.
	t := &target{base: b, seal: &sitepb.Seal{Seq: cut.Seq}, files: slices.DeleteFunc(cut.Segments, func(e seglog.Extent) bool { return files[e.ID].dead })}
	for _, e := range t.files {
		t.seal.Last, t.seal.Length, t.seal.Total = e.ID, e.Length, t.seal.Total+e.Length
	}
	return t
}

func (s *Shipper) writeBase(cut seglog.Cut, t *target) (base, error) {
	content := &sitepb.Base{Next: cut.Next, Checkpoint: cut.Checkpoint}
	for _, e := range t.files {
		content.Segments = append(content.Segments, e.ID)
	}
	data, file := encode(content), baseFile|s.node.NextVersion()
	// An earlier try may have left a longer file.
	_ = s.disk.folder.Remove(fileName(file, baseKind))
	s.guard.untidy.Store(true)
	return base{seglog.Extent{ID: file, Length: int64(len(data))}, cut.Cleanings, t.seal.Total},
		s.disk.writing(func(w *fileWriter) { w.write(data, 0, fileName(file, baseKind)) })
}

// tidy forgets the dead files that have no blocks left, and removes the files that nothing needs.
func (s *Shipper) tidy() error {
	files, err := s.disk.files()
	if err != nil {
		return err
	}
	places, underWay := s.node.Outstanding()
	var batch kv.Batch
	for file, f := range files {
		if !f.dead || underWay {
			continue
		} else if spans, err := s.disk.spans(span{file: file}, file+1, 1); err == nil && len(spans) == 0 {
			batch.Delete(key(tableFiles, file))
			delete(files, file)
			delete(s.deadSince, file)
			s.guard.untidy.Store(true)
		}
	}
	if err := s.disk.table.Write(&batch); err != nil || !s.guard.untidy.Swap(false) {
		return err
	}
	for _, encoded := range places {
		if place := new(sitepb.Place); proto.Unmarshal(encoded, place) == nil {
			files[place.File] = fileState{}
		}
	}
	names, err := s.disk.folder.List()
	for _, name := range names {
		file, kind, ok := parseName(name)
		_, needed := files[file]
		if ok && (kind == strayKind && s.disk.frontier.Load() == nil || (kind == heldKind || kind == baseKind) && !needed && !s.target.has(file)) {
			err = errors.Join(err, s.disk.folder.Remove(name))
		}
	}
	return err
}
