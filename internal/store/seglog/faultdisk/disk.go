// Package faultdisk is an in-memory disk for tests. It can lose power, fill up,
// fail a sync and flip a bit.
package faultdisk

import (
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// ErrPowerCut is the error of every mutating call once the power has gone.
var ErrPowerCut = errors.New("the power is cut")

// A Disk implements seglog.Disk. Its mutating calls are Create, Remove, Rename, Sync,
// and a file's WriteAt, Truncate and Sync.
type Disk struct {
	mu        sync.Mutex
	seed      uint64
	files     map[string]*inode
	synced    map[string]*inode // the folder as of its last Sync
	renamed   [][2]string       // since then
	writes    int
	cutAt     int // the first mutating call to fail, or 0
	capacity  int64
	syncError error
	syncs     int
	open      int
}

// New returns an empty disk. The seed decides what survives a Reboot.
func New(seed uint64) *Disk {
	return &Disk{seed: seed, files: map[string]*inode{}, synced: map[string]*inode{}}
}

// CutAfter makes the n-th mutating call from now, and all later ones, fail.
// Reads go on working.
func (d *Disk) CutAfter(n int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cutAt == 0 || d.writes < d.cutAt {
		d.cutAt = d.writes + max(n, 1)
	}
}

// IsCut reports whether a call has failed for lack of power.
func (d *Disk) IsCut() bool {
	return locked(d, func() bool { return d.cutAt != 0 && d.writes >= d.cutAt })
}

// SetCapacity makes a write that would take the files past a total size stop
// there and fail with ENOSPC. Zero lifts the limit.
func (d *Disk) SetCapacity(bytes int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.capacity = bytes
}

// FailNextSync makes the next sync of a file fail with err. As on Linux, its
// unsynced writes stay readable, and no later sync saves them.
func (d *Disk) FailNextSync(err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.syncError = err
}

// FlipBit inverts a bit of an existing file, for good.
func (d *Disk) FlipBit(name string, bit int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	node := d.files[name]
	node.data[bit/8] ^= 1 << (bit % 8)
	if bit/8 < int64(len(node.synced)) {
		node.synced[bit/8] ^= 1 << (bit % 8)
	}
}

// Writes returns the number of mutating calls so far.
func (d *Disk) Writes() int { return locked(d, func() int { return d.writes }) }

// Syncs returns the number of syncs of files so far.
func (d *Disk) Syncs() int { return locked(d, func() int { return d.syncs }) }

// OpenFiles returns the number of files opened and not yet closed.
func (d *Disk) OpenFiles() int { return locked(d, func() int { return d.open }) }

// Used returns the total size of the files.
func (d *Disk) Used() int64 { return locked(d, d.used) }

func locked[T any](d *Disk, read func() T) T {
	d.mu.Lock()
	defer d.mu.Unlock()
	return read()
}

// Reboot returns a new disk with what would survive a power cut now: all that
// was synced, and a seeded choice of the other writes, parts of writes,
// creations and removals. The capacity carries over, and d is unchanged.
func (d *Disk) Reboot() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	random := rand.New(rand.NewPCG(d.seed, uint64(d.writes)))
	luck := luck{random, []float64{0, 0.5, 0.5, 0.9, 0.9, 1}[random.IntN(6)]}
	next := New(random.Uint64())
	next.capacity = d.capacity

	either := maps.Clone(d.synced)
	maps.Copy(either, d.files)
	// A rename happens to both names or to neither.
	renamed, kept := map[string]bool{}, len(d.renamed) > 0 && luck.survives()
	for _, names := range d.renamed {
		renamed[names[0]], renamed[names[1]] = true, true
	}
	for _, name := range slices.Sorted(maps.Keys(either)) {
		node := d.synced[name]
		if renamed[name] && kept || !renamed[name] && luck.survives() {
			node = d.files[name]
		}
		if node != nil {
			next.files[name] = node.afterPowerCut(luck)
		}
	}
	next.synced = maps.Clone(next.files)
	return next
}

// Restart returns a new disk as the next process would find it after this one's death:
// with all that was written, and with what was not synced still at risk.
func (d *Disk) Restart() *Disk {
	d.mu.Lock()
	defer d.mu.Unlock()
	next, copies := New(d.seed+uint64(d.writes)), map[*inode]*inode{}
	next.capacity, next.renamed = d.capacity, slices.Clone(d.renamed)
	copyInto := func(to, from map[string]*inode) {
		for name, node := range from {
			if copies[node] == nil {
				copies[node] = &inode{slices.Clone(node.data), slices.Clone(node.synced), slices.Clone(node.unsynced)}
			}
			to[name] = copies[node]
		}
	}
	copyInto(next.files, d.files)
	copyInto(next.synced, d.synced)
	return next
}

// Create implements seglog.Disk.
func (d *Disk) Create(name string) (disk.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.mutate(); err != nil {
		return nil, err
	}
	if d.files[name] == nil {
		d.files[name] = &inode{}
	}
	d.files[name].change(change{truncate: true})
	d.open++
	return &file{disk: d, node: d.files[name]}, nil
}

// Open implements seglog.Disk.
func (d *Disk) Open(name string) (disk.File, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.files[name] == nil {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	d.open++
	return &file{disk: d, node: d.files[name]}, nil
}

// Remove implements seglog.Disk.
func (d *Disk) Remove(name string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.mutate(); err != nil {
		return err
	}
	if d.files[name] == nil {
		return &fs.PathError{Op: "remove", Path: name, Err: fs.ErrNotExist}
	}
	delete(d.files, name)
	return nil
}

// Rename implements disk.Renamer.
func (d *Disk) Rename(from, to string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.mutate(); err != nil {
		return err
	}
	if d.files[from] == nil {
		return &fs.PathError{Op: "rename", Path: from, Err: fs.ErrNotExist}
	}
	d.files[to] = d.files[from]
	delete(d.files, from)
	d.renamed = append(d.renamed, [2]string{from, to})
	return nil
}

// List implements seglog.Disk.
func (d *Disk) List() ([]string, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return slices.Sorted(maps.Keys(d.files)), nil
}

// Sync implements seglog.Disk.
func (d *Disk) Sync() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.mutate(); err != nil {
		return err
	}
	d.synced, d.renamed = maps.Clone(d.files), nil
	return nil
}

func (d *Disk) mutate() error {
	d.writes++
	if d.cutAt != 0 && d.writes >= d.cutAt {
		return ErrPowerCut
	}
	return nil
}

func (d *Disk) used() (total int64) {
	for _, node := range d.files {
		total += int64(len(node.data))
	}
	return total
}
