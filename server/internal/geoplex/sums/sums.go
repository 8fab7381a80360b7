// Package sums stores the checksum blocks that a site keeps for the others,
// and the redo log of their deltas. It does not know when a round may commit.
package sums

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
)

const (
	tableSums  = 'c' // group → Sum
	tableFlaws = 'x' // group → nothing, while its Sum is flawed
	imagesName = "images"
)

func key(table byte, group uint64) []byte { return binary.BigEndian.AppendUint64([]byte{table}, group) }

func redoName(site int) string { return fmt.Sprintf("%d.redo", site) }

// A Block is a checksum, and the versions of the data that it is made of.
type Block struct {
	Group   uint64
	Vector  []uint64
	Content []byte
	// Flawed says that the content is lost. The vector is then the least that a new one must have.
	Flawed bool
	// occupied says that the block's slot has content that a torn write would spoil.
	occupied bool
}

// A Store is for one goroutine at a time.
type Store struct {
	layout *layout.Layout
	self   int
	table  kv.Store
	disk   seglog.Disk

	prepared []*sitepb.Prepare // by site
	// images may have yet to reach their slots.
	images *sitepb.Images
}

// Open reads the redo log. Rounds up to applied, by site, are over.
func Open(l *layout.Layout, self int, table kv.Store, disk seglog.Disk, applied []uint64) (*Store, error) {
	s := &Store{layout: l, self: self, table: table, disk: disk, prepared: make([]*sitepb.Prepare, l.Sites), images: new(sitepb.Images)}
	for site := range l.Sites {
		round := new(sitepb.Prepare)
		if whole, err := readNote(disk, redoName(site), round); err != nil {
			return nil, err
		} else if whole && round.Version > applied[site] {
			s.prepared[site] = round
		} else if err := s.Drop(site); err != nil {
			return nil, err
		}
	}
	_, err := readNote(disk, imagesName, s.images)
	return s, err
}

// Prepared returns a site's round in the redo log, or nil.
func (s *Store) Prepared(site int) *sitepb.Prepare { return s.prepared[site] }

// Prepare durably puts a round in the place of the site's last one.
func (s *Store) Prepare(site int, round *sitepb.Prepare) error {
	s.prepared[site] = nil
	err := writeNote(s.disk, redoName(site), round)
	if err == nil {
		s.prepared[site] = round
	}
	return err
}

// Drop takes a site's round out of the redo log.
func (s *Store) Drop(site int) error {
	s.prepared[site] = nil
	return removeNote(s.disk, redoName(site))
}

func (s *Store) describe(group uint64) (*sitepb.Sum, error) {
	value, err := s.table.Get(key(tableSums, group))
	if errors.Is(err, kv.ErrNotFound) {
		return &sitepb.Sum{Vector: make([]uint64, s.layout.Data)}, nil
	}
	sum := new(sitepb.Sum)
	return sum, errors.Join(err, proto.Unmarshal(value, sum))
}

// Get returns a verified checksum, or a flawed one. A group that was never written has one of zeros.
func (s *Store) Get(group uint64) (*Block, error) {
	if err := s.settle(); err != nil {
		return nil, err
	}
	sum, err := s.describe(group)
	if err != nil {
		return nil, err
	}
	b := &Block{Group: group, Vector: sum.Vector, Flawed: sum.Flawed}
	if sum.Length > 0 {
		b.Content, err = readSlot(s.disk, s.layout.Slot(s.self, group), sum.Length)
		if b.occupied = crc(b.Content) == sum.Crc; !b.occupied {
			b.Content, b.Flawed = nil, true
		}
	}
	return b, err
}

// Apply adds one delta of a site's round to a block, exactly once however often it is asked to.
func (s *Store) Apply(b *Block, site int, version uint64, delta *sitepb.Delta) {
	position := s.layout.Position(site, b.Group)
	if b.Vector[position] >= version {
		return
	}
	if b.Flawed = b.Flawed || b.Vector[position] != delta.From; !b.Flawed {
		b.Content = s.layout.Add(b.Content, s.layout.Position(s.self, b.Group), position, int(delta.Offset), delta.Change)
	}
	b.Vector[position] = version
}

// Save stores blocks that came from Get, if and only if commit makes the batch durable.
func (s *Store) Save(blocks []*Block, commit func(*kv.Batch) error) error {
	if err := s.settle(); err != nil {
		return err
	}
	batch, images, slots := new(kv.Batch), new(sitepb.Images), slotWriter{disk: s.disk}
	for _, b := range blocks {
		content := layout.Trim(b.Content)
		if b.Flawed {
			content = nil
			batch.Put(key(tableFlaws, b.Group), nil)
		} else if was, err := s.table.Has(key(tableFlaws, b.Group)); was || err != nil {
			batch.Delete(key(tableFlaws, b.Group))
		}
		value, _ := proto.Marshal(&sitepb.Sum{Vector: b.Vector, Length: uint32(len(content)), Crc: crc(content), Flawed: b.Flawed})
		batch.Put(key(tableSums, b.Group), value)
		if len(content) > 0 && b.occupied {
			images.Blocks = append(images.Blocks, &sitepb.Block{Group: b.Group, Content: content})
		} else if len(content) > 0 {
			slots.write(s.layout.Slot(s.self, b.Group), content)
		}
	}
	if err := slots.finish(); err != nil {
		return err
	}
	if len(images.Blocks) > 0 {
		if err := writeNote(s.disk, imagesName, images); err != nil {
			return err
		}
		s.images = images
	}
	if err := commit(batch); err != nil {
		return err
	}
	// The commit stands. If this fails, so does each Get until it has worked.
	_ = s.settle()
	return nil
}

// settle copies to their slots the images that the table describes.
func (s *Store) settle() error {
	if len(s.images.GetBlocks()) == 0 {
		return nil
	}
	slots := slotWriter{disk: s.disk}
	for _, image := range s.images.Blocks {
		if sum, err := s.describe(image.Group); err != nil {
			slots.err = err
		} else if int(sum.Length) == len(image.Content) && sum.Crc == crc(image.Content) {
			slots.write(s.layout.Slot(s.self, image.Group), image.Content)
		}
	}
	if err := slots.finish(); err != nil {
		return err
	}
	s.images = nil
	return removeNote(s.disk, imagesName)
}

// Flaws returns the first groups, from one on, whose checksums are known to be flawed.
func (s *Store) Flaws(from uint64, most int) (groups []uint64, err error) {
	err = s.table.Scan(key(tableFlaws, from), []byte{tableFlaws + 1}, func(key, _ []byte) bool {
		groups = append(groups, binary.BigEndian.Uint64(key[1:]))
		return len(groups) < most
	})
	return groups, err
}

// Beyond returns the checksums that include a site's rounds after a level, made flawed.
func (s *Store) Beyond(site int, level uint64) (blocks []*Block, err error) {
	err = s.table.Scan([]byte{tableSums}, []byte{tableSums + 1}, func(key, value []byte) bool {
		group, sum := binary.BigEndian.Uint64(key[1:]), new(sitepb.Sum)
		position := s.layout.Position(site, group)
		if proto.Unmarshal(value, sum) == nil && position < len(sum.Vector) && sum.Vector[position] > level {
			vector := slices.Clone(sum.Vector)
			vector[position] = 0
			blocks = append(blocks, &Block{Group: group, Vector: vector, Flawed: true})
		}
		return true
	})
	return blocks, err
}
