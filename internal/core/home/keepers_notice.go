package home

import (
	"bytes"
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	tableNotice = 'N' // → policy, wanted, inquiry; 's' → something new whenever a host says that it is sending
	tableWanted = 'W' // ref → nothing, or wantedAgain
)

// Notice returns the volume's policy, and whether it asks for content.
func (t tables) Notice() (volume.Notice, error) {
	value, err := t.store.Get(t.key(tableNotice))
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

func (t tables) putNotice(b *kv.Batch, n volume.Notice) {
	var w wire.Writer
	w.Uint(uint64(n.Policy))
	w.Uint(n.Wanted)
	w.Uint(n.Inquiry)
	b.Put(t.key(tableNotice), w.Buf)
}

func (v *Volume) changeNotice(change func(*volume.Notice, *kv.Batch) error) error {
	return v.durably(func(s *section, b *kv.Batch) error {
		n, err := s.Notice()
		if err == nil {
			err = change(&n, b)
		}
		s.putNotice(b, n)
		return err
	})
}

// SetPolicy changes where new content goes.
func (v *Volume) SetPolicy(p volume.Policy) error {
	return v.changeNotice(func(n *volume.Notice, _ *kv.Batch) error {
		n.Policy = p
		return nil
	})
}

// Want asks hosts to upload some blocks, with all under them. Those that are
// connected hear of it within seconds, and others when they connect.
func (v *Volume) Want(refs []content.Ref) error { return v.want(refs, nil) }

// Wanted visits what has been asked for and has not come, and forgets the rest.
func (v *Volume) Wanted(visit func(content.Ref) error) error {
	before, err := v.Notice()
	if err != nil || before.Wanted == 0 {
		return err
	}
	var come [][]byte
	left := false
	prefix := v.key(tableWanted)
	if err := kv.Each(context.Background(), v.store, prefix, func(key, how []byte) error {
		ref, _ := content.ParseKey(key[len(prefix):])
		if !bytes.Equal(how, wantedAgain) {
			if held, err := v.HasBlock(ref); held || err != nil {
				come = append(come, key)
				return err
			}
		}
		left = true
		return visit(ref)
	}); err != nil || left && len(come) == 0 {
		return err
	}
	return v.changeNotice(func(n *volume.Notice, b *kv.Batch) error {
		// A block that had come may have been lost and asked for again.
		if n.Wanted != before.Wanted {
			return nil
		} else if !left {
			n.Wanted = 0
		}
		for _, key := range come {
			b.Delete(key)
		}
		return nil
	})
}
