// Package vatest has keys in memory, which lose what was not synced when they are pulled out.
package vatest

import (
	"cmp"
	"io/fs"
	"sync"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/internal/store/va"
)

// A Port is one host's socket for a key. Every path leads to it.
type Port struct {
	// Size, unless zero, is the room on the keys that are plugged in from now on.
	Size int64
	// OwnDisk makes them stand for folders on the host's own disk.
	OwnDisk bool

	mu sync.Mutex
	// key is nil while none is plugged in.
	key *plugged
}

type plugged struct {
	*faultdisk.Disk
	size   int64
	pulled atomic.Bool
}

// Plug puts in a key, which has these files.
func (p *Port) Plug(files *faultdisk.Disk) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.key = &plugged{Disk: files, size: cmp.Or(p.Size, 1<<40)}
}

// Pull takes the key out without warning, and returns what is left on it.
func (p *Port) Pull() *faultdisk.Disk {
	p.mu.Lock()
	defer p.mu.Unlock()
	key := p.key
	p.key = nil
	key.CutAfter(1)
	key.pulled.Store(true)
	return key.Reboot()
}

func (p *Port) plugged() (key *plugged, blank bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.key == nil {
		return nil, true
	}
	names, _ := p.key.List()
	return p.key, len(names) == 0
}

// Take implements va.Devices.
func (p *Port) Take(string) (va.Medium, error) {
	key, blank := p.plugged()
	if blank {
		return nil, va.ErrAbsent
	}
	return key, nil
}

// Make implements va.Devices.
func (p *Port) Make(string) (va.Medium, error) {
	key, blank := p.plugged()
	if key == nil {
		return nil, va.ErrAbsent
	} else if !blank {
		return nil, fs.ErrExist
	}
	return key, nil
}

// Probe implements va.Devices.
func (p *Port) Probe(string, *va.Key) va.Sighting {
	if _, blank := p.plugged(); blank {
		return va.Sighting{}
	}
	return va.Sighting{Size: 1}
}

// SharesDisk implements va.Devices.
func (p *Port) SharesDisk(string, string) bool { return p.OwnDisk }

func (k *plugged) Free() (int64, error) {
	if k.pulled.Load() {
		return 0, va.ErrAbsent
	}
	return k.size - k.Used(), nil
}

func (k *plugged) Release() {}
