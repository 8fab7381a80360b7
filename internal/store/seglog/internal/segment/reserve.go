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
	// blockSize is the least that a file system is expected to free.
	blockSize = 4 << 10
	maxTries  = 1024
)

// A Claim is a write's right to the reserve: the number of eighths of its core that the write may use up.
// Each step of making room leaves some for the next. All but Ordinary may use the headroom's margin.
type Claim int64

// The claims, weakest first.
const (
	Ordinary      Claim = 0
	Removing      Claim = 1 // kv.Removal batches
	Tidying       Claim = 2 // deletions together with small values, and urgent batches
	Promised      Claim = 5 // the only claim on the promised part of the headroom
	Cleaning      Claim = 6
	Deleting      Claim = 7
	Checkpointing Claim = reserveParts
)

// Headroom says how many bytes a reserve is to hold beyond its core.
type Headroom func() (promised, margin int64)

// A Reserve is a file that takes up room on the disk. It shrinks when the disk is full, so that
// the writes which make room, or which must not fail, can go ahead.
type Reserve struct {
	disk     disk.Disk
	part     atomic.Int64
	headroom atomic.Pointer[Headroom]

	mu   sync.Mutex
	size atomic.Int64 // changes under mu
	// random is the filler where room cannot be allocated. Zeros would take none on a file system that compresses.
	random *rand.ChaCha8
}

// NewReserve returns a reserve whose core suits the size of the segments. The first
// call of Spend fills it.
func NewReserve(d disk.Disk, segmentSize int64) *Reserve {
	r := &Reserve{disk: d, random: rand.NewChaCha8([32]byte{})}
	r.part.Store(min(max(2*min(segmentSize, maxReserve), minReserve), maxReserve) / reserveParts)
	r.SetHeadroom(func() (int64, int64) { return 0, 0 })
	return r
}

// SetHeadroom changes how much the reserve holds, from its next use on.
func (r *Reserve) SetHeadroom(h Headroom) { r.headroom.Store(&h) }

// Size returns the room that the reserve takes now.
func (r *Reserve) Size() int64 { return r.size.Load() }

// floor returns the size below which a claim may not shrink the reserve.
func (r *Reserve) floor(claim Claim) int64 {
	core := (reserveParts - int64(claim)) * r.part.Load()
	promised, margin := (*r.headroom.Load())()
	switch claim {
	case Ordinary:
		return core + promised + margin
	case Promised:
		return core
	}
	return core + promised
}

// Hold makes the reserve whole, with extra bytes more, or fewer if that is negative.
func (r *Reserve) Hold(extra int64) error {
	whole := r.floor(Ordinary)
	want := whole + extra
	// Slack on both sides saves most calls from touching the file.
	slack := whole / 16
	if have := r.size.Load(); have >= want && have <= max(want, whole)+8*slack {
		return nil
	}
	return r.withFile(func(file disk.File) error {
		if roomy := max(want, whole) + slack; r.size.Load() > roomy {
			return r.truncate(file, roomy)
		}
		err := r.grow(file, want+slack)
		if r.size.Load() >= want {
			return nil
		}
		return err
	})
}

// double doubles the core if the disk has room for that, and otherwise changes nothing.
func (r *Reserve) double() bool {
	err := r.withFile(func(file disk.File) error {
		before, part := r.size.Load(), r.part.Load()
		if err := r.grow(file, r.floor(Ordinary)+reserveParts*part); err != nil {
			return errors.Join(err, r.truncate(file, before))
		}
		r.part.Store(2 * part)
		return nil
	})
	return err == nil
}

// Refill takes back the room that claims stronger than the given one have used.
func (r *Reserve) Refill(claim Claim) error {
	floor := r.floor(claim)
	if r.size.Load() >= floor {
		return nil
	}
	return r.withFile(func(f disk.File) error { return r.grow(f, floor) })
}

// Spend runs write, again and again with more room while the disk is full and the claim allows. Write returns how
// many bytes it still lacks, or zero if it cannot tell. Only a promised write goes ahead if the reserve cannot be refilled first.
func (r *Reserve) Spend(claim Claim, write func() (lacking int, err error)) error {
	if err := r.Refill(claim); err != nil && claim != Promised {
		return err
	}
	lacking, err := write()
	// Another program may take whatever is freed, so free little at a time, and allow for many rounds.
	for tries := 0; disk.IsFull(err) && tries < maxTries; tries++ {
		step := max(int64(lacking), blockSize)
		if lacking == 0 {
			step <<= min(tries/4, 6)
		}
		if !r.shrink(min(step, fillStep), r.floor(claim)) {
			break
		}
		lacking, err = write()
	}
	return err
}

// grow keeps whatever room it has got, also if that is too little.
func (r *Reserve) grow(file disk.File, size int64) error {
	allocator, canAllocate := file.(disk.Allocator)
	for have := r.size.Load(); have < size; have = r.size.Load() {
		step := min(size-have, fillStep)
		if canAllocate && allocator.Allocate(have, step) == nil {
			r.size.Add(step)
			continue
		}
		filler := make([]byte, step)
		_, _ = r.random.Read(filler)
		n, err := file.WriteAt(filler, have)
		r.size.Add(int64(n))
		if err != nil {
			return err
		}
	}
	return nil
}

func (r *Reserve) shrink(by, floor int64) (shrunk bool) {
	err := r.withFile(func(file disk.File) error {
		size := max(r.size.Load()-by, floor)
		if shrunk = size < r.size.Load(); !shrunk {
			return nil
		}
		return r.truncate(file, size)
	})
	return err == nil && shrunk
}

func (r *Reserve) truncate(file disk.File, size int64) error {
	r.size.Store(size)
	return file.Truncate(size)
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
