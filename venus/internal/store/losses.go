package store

import (
	"context"
	"fmt"
	"log/slog"
	"slices"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// The log tells of a dropped record only whoever has it open. A mount must
// hear of each, so an inspection leaves a note of those that it has met.

// Inspect opens a cache that is not going to be mounted.
func Inspect(dir string, logger *slog.Logger) (*Store, error) {
	s, err := open(dir, nil, 0, logger)
	if err != nil {
		return nil, err
	} else if err := s.NoteLosses(); err != nil {
		_ = s.Close()
		return nil, err
	}
	return s, nil
}

func lossKey(key []byte) []byte { return append(table.Key(table.Dropped), key...) }

// NoteLosses keeps for the next mount the keys that have been dropped so far.
func (s *Store) NoteLosses() error {
	var b kv.Batch
	for _, key := range s.Log.Damaged() {
		b.Put(lossKey(key), nil)
	}
	return s.Write(&b)
}

// Lose drops a damaged record in an inspection.
func (s *Store) Lose(key []byte) error {
	var b kv.Batch
	b.Delete(key)
	b.Put(lossKey(key), nil)
	return s.Write(&b)
}

func (s *Store) readLosses() error {
	return kv.Each(context.Background(), s, table.Key(table.Dropped), func(key, _ []byte) error {
		s.noted = append(s.noted, key[1:])
		return nil
	})
}

// heedLosses is for a mount. It forgets the losses that the mount makes good, and keeps those of work until Dismiss.
func (s *Store) heedLosses() error {
	var b kv.Batch
	for _, key := range s.Damaged() {
		switch {
		case len(key) == 0:
			b.Delete(lossKey(key))
			b.Put(lossKey(table.Key(table.Gap)), nil)
		case isOfWork(key):
			b.Put(lossKey(key), nil)
		case len(s.noted) > 0:
			b.Delete(lossKey(key))
		}
	}
	return s.Write(&b)
}

func isOfWork(key []byte) bool {
	return len(key) == 0 || key[0] == table.Pending || key[0] == table.Gap
}

// Damaged returns the keys of the records that were dropped as damaged since the last mount ended,
// and of lost work that has not been dismissed. An empty one stands for one or more that are unknown.
func (s *Store) Damaged() [][]byte {
	all := slices.Concat(s.noted, s.Log.Damaged())
	return all[s.dismissed.Load():]
}

// Dismiss forgets the losses so far, once the user has been told of them.
func (s *Store) Dismiss() error {
	var b kv.Batch
	lost := s.Damaged()
	for _, key := range append(lost, table.Key(table.Gap)) {
		if isOfWork(key) {
			b.Delete(lossKey(key))
		}
	}
	s.dismissed.Add(int64(len(lost)))
	return s.Write(&b)
}

// Gap says so if the cache has been found to lack records of which nothing is known.
func (s *Store) Gap() error {
	if slices.ContainsFunc(s.Damaged(), func(key []byte) bool { return len(key) == 0 || key[0] == table.Gap }) {
		return fmt.Errorf("a part of the cache %s was missing or damaged, and work may have gone with it; "+
			"cfs check --repair names what it can, and dismisses this", s.dir)
	}
	return nil
}
