package home

import (
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Notice returns the volume's policy, and whether it asks for content.
func (cu Custody) Notice() (volume.Notice, error) {
	value, err := cu.store.Get(cu.key(tableNotice))
	if errors.Is(err, kv.ErrNotFound) {
		return volume.Notice{}, nil
	} else if err != nil {
		return volume.Notice{}, err
	}
	r := wire.NewReader(value)
	n := volume.Notice{Policy: volume.Policy(r.UpTo(uint64(volume.Stationary))), Wanted: r.Uint()}
	// The first release's notices end here.
	if r.More() {
		n.Inquiry = r.Uint()
	}
	return n, r.Close()
}

func (cu Custody) putNotice(b *kv.Batch, n volume.Notice) {
	var w wire.Writer
	w.Uint(uint64(n.Policy))
	w.Uint(n.Wanted)
	w.Uint(n.Inquiry)
	b.Put(cu.key(tableNotice), w.Buf)
}

func (cu Custody) changeNotice(change func(*volume.Notice, *kv.Batch) error) error {
	return cu.log.durably(func(s *section, b *kv.Batch) error {
		n, err := s.custody().Notice()
		if err == nil {
			err = change(&n, b)
		}
		s.custody().putNotice(b, n)
		return err
	})
}

// SetPolicy changes where new content goes.
func (cu Custody) SetPolicy(p volume.Policy) error {
	return cu.changeNotice(func(n *volume.Notice, _ *kv.Batch) error {
		n.Policy = p
		return nil
	})
}
