package pgs3

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// packHeader is the magic and the version. Blobs follow it with nothing between them.
	packHeader = "CFS-PACK\x01\x00\x00\x00"
	// packSize is where a pack stops taking further batches.
	packSize = 16 << 20
	maxStage = 1 << 30
	// uploads is how many packs a process writes at a time.
	uploads = 4
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksumOf(blob []byte) int32 { return int32(crc32.Checksum(blob, castagnoli)) }

// A place is where a blob is. No pack has the number zero.
type place struct {
	Pack                    int64
	Start, Length, Checksum int32
}

func (p place) end() int32 { return p.Start + p.Length }

func (p place) encode() []byte {
	data, _ := binary.Append(nil, binary.LittleEndian, p) // its size is fixed
	return data
}

// decodePlace gives zero for anything but a place, which the foreign key then refuses.
func decodePlace(data []byte) (p place) {
	_, _ = binary.Decode(data, binary.LittleEndian, &p)
	return p
}

// columns are places as a statement takes them.
type columns struct {
	packs                      []int64
	starts, lengths, checksums []int32
}

func (c *columns) add(p place) {
	c.packs, c.starts = append(c.packs, p.Pack), append(c.starts, p.Start)
	c.lengths, c.checksums = append(c.lengths, p.Length), append(c.checksums, p.Checksum)
}

// A pack is an object that is being filled or written.
type pack struct {
	id   int64
	data []byte
	// done is closed once err is set.
	done chan struct{}
	err  error
}

func newPack(room int) *pack {
	// Random, so that a database that was put back does not use a number twice.
	return &pack{id: 1 + rand.Int64N(1<<63-1), data: append(make([]byte, 0, len(packHeader)+room), packHeader...), done: make(chan struct{})}
}

func (p *pack) add(blob []byte) place {
	at := place{p.id, int32(len(p.data)), int32(len(blob)), checksumOf(blob)}
	p.data = append(p.data, blob...)
	return at
}

// take adds a batch's blobs, and leaves their places in it.
func (p *pack) take(b *kv.Batch) {
	for i, c := range b.Changes {
		if c.Action == kv.PutBlob {
			b.Changes[i].Action, b.Changes[i].Value = kv.PutStaged, p.add(c.Value).encode()
		}
	}
}

// A stager lets the batches that wait for their turn share a pack, since S3 takes few objects a second.
type stager struct {
	turns chan struct{}
	mu    sync.Mutex
	open  *pack
}

func (s *stager) init() { s.turns = make(chan struct{}, uploads) }

// Stage implements kv.Shared.
func (s *Store) Stage(b *kv.Batch) error {
	size, some := 0, false
	for _, c := range b.Changes {
		if c.Action == kv.PutBlob {
			size, some = size+len(c.Value), true
		}
	}
	switch {
	case !some:
		return nil
	case size > maxStage:
		return fmt.Errorf("a batch may have %d bytes of blobs, not %d", maxStage, size)
	}
	p, first := s.stager.join(b, size)
	if first {
		s.stager.write(p, s.upload)
	}
	<-p.done
	return p.err
}

// join puts a batch's blobs into the open pack. Whoever is first in one must write it.
func (s *stager) join(b *kv.Batch, size int) (p *pack, first bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if first = s.open == nil || len(s.open.data)+size > packSize; first {
		s.open = newPack(size)
	}
	s.open.take(b)
	return s.open, first
}

func (s *stager) write(p *pack, upload func(*pack) error) {
	s.turns <- struct{}{}
	s.mu.Lock()
	if s.open == p {
		s.open = nil
	}
	s.mu.Unlock()
	p.err = upload(p)
	<-s.turns
	close(p.done)
}

func (s *Store) upload(p *pack) error {
	var listing pgx.Batch
	// If a crash loses the row, no record can point into the pack. So it need not wait for the disk.
	listing.Queue(`select set_config('synchronous_commit', 'off', true)`)
	listing.Queue(`insert into caravanfs_packs (id, size) values ($1, $2)`, p.id, len(p.data))
	if err := s.send(&listing); err != nil {
		return err
	}
	return s.bucket.put(s.life, packName(p.id), p.data)
}
