package segment

import (
	"errors"
	"io/fs"
	"math/rand/v2"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

const (
	reserveName  = "reserve"
	reserveParts = 8
	minReserve   = 32 << 10
	maxReserve   = 4 << 20
	fillStep     = 256 << 10
)

// A Claim is a write's right to the reserve: the number of eighths of it that
// the write may use up. Each step of making room leaves some for the next.
type Claim int64

// The claims, weakest first.
const (
	Ordinary      Claim = 0
	Tidying       Claim = 2 // deletions together with small values
	Cleaning      Claim = 6
	Deleting      Claim = 7
	Checkpointing Claim = reserveParts
)

// A Reserve is a file of filler that shrinks when the disk is full, so that
// the writes which make room can go ahead.
type Reserve struct {
	disk disk.Disk
	part int64

	mu   sync.Mutex
	size atomic.Int64 // changes under mu
}

// NewReserve returns a reserve that suits the size of the segments. The first
// call of Spend fills it.
func NewReserve(d disk.Disk, segmentSize int64) *Reserve {
	return &Reserve{disk: d, part: min(max(2*min(segmentSize, maxReserve), minReserve), maxReserve) / reserveParts}
}

// Spend runs write, again and again with more room while the disk is full and
// the claim allows. It first takes back what stronger claims have used.
func (r *Reserve) Spend(claim Claim, write func() error) error {
	floor := (reserveParts - int64(claim)) * r.part
	if r.size.Load() < floor {
		if err := r.withFile(func(f disk.File) error { return r.grow(f, floor) }); err != nil {
			return err
		}
	}
	err := write()
	// Other writers may take back what was freed, so allow for a few rounds.
	for tries := 0; err != nil && disk.IsFull(err) && tries < 8*reserveParts; tries++ {
		if claim == Ordinary || !r.shrink(floor) {
			break
		}
		err = write()
	}
	return err
}

func (r *Reserve) grow(file disk.File, size int64) error {
	// Zeros would take no room on a file system that compresses.
	random := rand.NewChaCha8([32]byte{})
	for have := r.size.Load(); have < size; have = r.size.Load() {
		filler := make([]byte, min(size-have, fillStep))
		_, _ = random.Read(filler)
		n, err := file.WriteAt(filler, have)
		if r.size.Add(int64(n)); err != nil {
			return err
		}
	}
	return nil
}

func (r *Reserve) shrink(floor int64) (shrunk bool) {
	err := r.withFile(func(file disk.File) error {
		size := max(r.size.Load()-r.part, floor)
		if shrunk = size < r.size.Load(); !shrunk {
			return nil
		}
		r.size.Store(size)
		return file.Truncate(size)
	})
	return err == nil && shrunk
}

func (r *Reserve) withFile(use func(disk.File) error) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	file, err := r.disk.Open(reserveName)
	if errors.Is(err, fs.ErrNotExist) {
		file, err = r.disk.Create(reserveName)
	}
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	size, err := file.Size()
	if err != nil {
		return err
	}
	r.size.Store(size)
	return use(file)
}
