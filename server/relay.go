package server

import (
	"context"
	"crypto/rand"
	"math"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// A server writes its row this often, and one that has not for relayLife counts as dead.
	relayEvery = 20 * time.Second
	relayLife  = 3 * relayEvery
)

// A relay lets the servers of one store introduce each other's sharers, without
// which a golden copy could be read only through the server that its host uses.
type relay struct {
	store   kv.Shared
	sharers *sharers
	// key is that of this server's row, which has had the sharers in told since when.
	key  []byte
	told string
	when time.Time
	// heard takes each of the others' sharers, by its encoding, out of the circles again.
	heard map[string]func()
}

func relaySharers(ctx context.Context, store kv.Shared, s *sharers) {
	if store.Alone() {
		return
	}
	r := &relay{store: store, sharers: s, key: []byte(tableSharers + rand.Text()), heard: map[string]func(){}}
	news := make(chan struct{}, 1)
	defer store.Watch(tableSharers, func() {
		select {
		case news <- struct{}{}:
		default:
		}
	})()
	for ctx.Err() == nil {
		moved := s.changed.next(ownSharers)
		// Introductions are only hints, and the next round tries again.
		_, _ = r.tell(), r.hear()
		time.Sleep(100 * time.Millisecond)
		select {
		case <-moved:
		case <-news:
		case <-ctx.Done():
		case <-time.After(relayEvery):
		}
	}
}

func (s *sharer) encode() string {
	var w wire.Writer
	w.Uint(uint64(s.volume))
	w.Text(s.site)
	for _, address := range s.addresses {
		w.Text(address)
	}
	return string(w.Buf)
}

func decodeSharer(data string) (*sharer, error) {
	r := wire.NewReader([]byte(data))
	s := &sharer{volume: uint32(r.UpTo(math.MaxUint32)), site: r.Text(len(data)), relayed: true}
	for r.More() {
		s.addresses = append(s.addresses, r.Text(longestAddress))
	}
	return s, r.Close()
}

func (r *relay) tell() error {
	var list, row wire.Writer
	for _, one := range r.sharers.own() {
		list.Text(one)
	}
	if string(list.Buf) == r.told && (r.told == "" || time.Since(r.when) < relayEvery/2) {
		return nil
	}
	row.Int(time.Now().Unix())
	row.Fixed(list.Buf)
	var b kv.Batch
	if b.Put(r.key, row.Buf); string(list.Buf) != r.told {
		b.Announce(tableSharers)
	}
	err := r.store.Write(&b)
	if err == nil {
		r.told, r.when = string(list.Buf), time.Now()
	}
	return err
}

func (r *relay) hear() error {
	var (
		others = map[string]bool{}
		dead   kv.Batch
	)
	if err := r.store.Scan([]byte(tableSharers), kv.End([]byte(tableSharers)), func(key, value []byte) bool {
		row := wire.NewReader(value)
		if time.Since(time.Unix(row.Int(), 0)).Abs() > relayLife {
			dead.Delete(slices.Clone(key))
			return true
		}
		for row.More() && string(key) != string(r.key) {
			others[row.Text(len(value))] = true
		}
		return true
	}); err != nil {
		return err
	}
	for data, remove := range r.heard {
		if !others[data] {
			remove()
			delete(r.heard, data)
		}
	}
	for data := range others {
		if one, err := decodeSharer(data); err == nil && r.heard[data] == nil {
			r.heard[data] = r.sharers.add(one)
		}
	}
	return r.store.Write(&dead)
}
