// Package va is the Virtual-A: a sealed segment log on a removable device,
// which carries a volume's log and content between one user's hosts.
//
// Everything on it has a Name in a Stream, and its Root says which names it
// carries and which each host has. An index lets records and blocks be found
// without reading the rest. The package decides nothing about what is put
// there or taken away, and knows nothing of caches. docs/internals/va-format.md has the formats.
package va

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// MinSize is that of the smallest VA.
const MinSize = 4 << 20

var (
	// ErrAbsent says that a device has no VA, or no longer has it.
	ErrAbsent = errors.New("the VA is not there; is the device plugged in?")
	// ErrFull says that something does not fit.
	ErrFull = errors.New("the VA is full; take it to the other hosts to make room")
	// ErrExists says that a device has a VA already.
	ErrExists = errors.New("it has a VA already; to start afresh, delete its folder " + FolderName)
	// ErrUnchanged is for an edit to return if it has done nothing, so that nothing is written.
	ErrUnchanged = errors.New("nothing has changed")

	// ErrRefused is the kind of error that trying the same VA again would only repeat.
	ErrRefused = errors.New("the VA is refused")
	// ErrWrongKey says that the key does not open the VA.
	ErrWrongKey = fmt.Errorf("%w: it belongs to another key, or its header was changed", ErrRefused)
	// ErrDamaged says that something on the VA is not what a host wrote.
	ErrDamaged = fmt.Errorf("%w: it is damaged or was tampered with; try cfs check DEVICE --repair, or replace it with cfs va rebuild", ErrRefused)
)

// A VA is open for one host, and safe for concurrent use. After its first
// failure every call fails, and it must be closed.
type VA struct {
	vault *vault
	shelf shelf
	packs *lru.Cache[Name, Pack]
	root  atomic.Pointer[Root]
	// recent has the blocks that have been put on the VA since it was opened.
	recent lineage.Recent[place]

	// The locks are taken in this order. Readers keep a sweep away.
	tidying, editing sync.Mutex
	reading          sync.RWMutex
	// littered says that there are values to sweep, and dirty that there may be segments to clean.
	littered atomic.Bool
	dirty    bool
	// scoured is the turn at which a thorough cleaning last found nothing to do.
	scoured  uint64
	unmerged Stream
	close    func() error
}

// Create makes an empty VA on a device. Of root it takes the identity, the
// turn, the head, the top, the hosts and the size, which is at most the free room, and by default all of it.
func Create(ctx context.Context, devices Devices, device string, key *Key, root Root) (*VA, error) {
	if root.Size != 0 && root.Size < MinSize {
		return nil, fmt.Errorf("a VA needs at least %d MiB", MinSize>>20)
	}
	medium, err := watch(ctx, readPatience, func() (Medium, error) { return devices.Make(device) }, Medium.Release)
	if errors.Is(err, fs.ErrExist) {
		return nil, ErrExists
	} else if err != nil {
		return nil, err
	}
	g := newGuard(medium)
	v, err := create(g, key, root)
	if err != nil {
		g.release()
	}
	return v, err
}

func create(g *guard, key *Key, root Root) (*VA, error) {
	free, err := g.free()
	if err == nil && free < MinSize {
		err = fmt.Errorf("a VA needs at least %d MiB, and the device has less free; make room on it", MinSize>>20)
	}
	root.Size, root.Instance, root.Here, root.runs = min(cmp.Or(root.Size, free), free), volume.Random(), nil, nil
	h := newHeader(key, root.Size)
	if err == nil {
		err = h.write(g)
	}
	if err != nil {
		// Without it, the next attempt finds the folder unused.
		_ = g.Remove(headerFile)
		return nil, err
	}
	vault, err := openVault(g, key, h)
	if err != nil {
		return nil, err
	}
	if err := vault.commit(root.Encode()); err != nil {
		_ = vault.close()
		return nil, err
	}
	return newVA(vault, &root), nil
}

// Open takes the VA on a device, and reads its root.
func Open(ctx context.Context, devices Devices, device string, key *Key) (*VA, error) {
	medium, err := watch(ctx, readPatience, func() (Medium, error) { return devices.Take(device) }, Medium.Release)
	if err != nil {
		return nil, err
	}
	g := newGuard(medium)
	v, err := open(g, key)
	if err != nil {
		g.release()
	}
	return v, err
}

func open(g *guard, key *Key) (*VA, error) {
	h, err := readHeader(g, key)
	if err != nil {
		return nil, err
	}
	vault, err := openVault(g, key, h)
	if err != nil {
		return nil, err
	}
	var root *Root
	data, err := vault.get(Name{})
	if err == nil {
		if root, err = DecodeRoot(data); err != nil {
			err = vault.explain(kv.ErrDamaged)
		}
	}
	if err == nil {
		err = h.upgrade(g)
	}
	if err != nil {
		_ = vault.close()
		return nil, err
	}
	return newVA(vault, root), nil
}

func newVA(vault *vault, root *Root) *VA {
	v := &VA{vault: vault, shelf: newShelf(vault)}
	v.packs, _ = lru.New[Name, Pack](16) // fails only for a size of zero
	v.root.Store(root)
	// The last host may have been cut off in the middle of an edit.
	v.littered.Store(true)
	v.close = sync.OnceValue(func() error {
		v.tidying.Lock()
		defer v.tidying.Unlock()
		v.editing.Lock()
		defer v.editing.Unlock()
		defer vault.guard.release()
		return cmp.Or(v.Err(), vault.close())
	})
	return v
}

// Root returns the last durable root.
func (v *VA) Root() *Root { return v.root.Load() }

// Alive is a context that ends, with a cause, when the VA fails or is closed.
func (v *VA) Alive() context.Context { return v.vault.guard.alive }

// Err returns that cause, or nil.
func (v *VA) Err() error { return context.Cause(v.Alive()) }

// Room asks the device how much more content fits. It fails if the device has gone.
func (v *VA) Room() (int64, error) {
	room, err := v.vault.room()
	return max(0, room-v.vault.slack()), err
}

// Capacity is the VA's size, or less if its device had less room when last asked.
func (v *VA) Capacity() int64 { return v.vault.capacity.Load() }

// Used counts the bytes of the VA's files, without asking the device.
func (v *VA) Used() int64 { return v.vault.used() }

// PackSize is the size at which a pack is full.
func (v *VA) PackSize() int { return int(min(max(v.vault.size/64, 64<<10), 1<<20)) }

// Entry returns what PutEntry was given, or nil if the VA does not carry it.
func (v *VA) Entry(seq uint64) ([]byte, error) { return v.get(Name{Log, seq}) }

func (v *VA) get(name Name) ([]byte, error) {
	v.reading.RLock()
	defer v.reading.RUnlock()
	if !v.Root().Here.Has(name) {
		return nil, nil
	}
	return v.vault.get(name)
}

// Pack returns the pack that starts at a name, with every block checked against its hash.
func (v *VA) Pack(name Name) (p Pack, found bool, err error) {
	if p, found = v.packs.Get(name); found && v.Root().Here.Has(name) {
		return p, true, nil
	}
	v.reading.RLock()
	defer v.reading.RUnlock()
	if !v.Root().Here.Has(name) {
		return Pack{}, false, nil
	}
	p, err = newPackReader(v.vault).pack(name)
	if err != nil {
		return Pack{}, false, v.vault.explain(err)
	}
	v.packs.Add(name, p)
	return p, true, nil
}

// Reject ends the use of a VA on which something was malformed, and returns the error for that.
func (v *VA) Reject() error { return v.vault.explain(kv.ErrDamaged) }

// Close writes a checkpoint, unless the VA has failed, and lets go of the device.
func (v *VA) Close() error { return v.close() }
