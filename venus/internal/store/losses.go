package store

import (
	"context"
	"log/slog"
	"slices"

	"github.com/caravanfs/caravanfs/internal/kv"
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

// forgetLosses is for a mount, which has heeded them.
func (s *Store) forgetLosses() error {
	var b kv.Batch
	for _, key := range s.noted {
		b.Delete(lossKey(key))
	}
	return s.Write(&b)
}

// Damaged returns the keys of the records that were dropped as damaged since
// the last mount ended. An empty one stands for one or more that are unknown.
func (s *Store) Damaged() [][]byte { return slices.Concat(s.noted, s.Log.Damaged()) }
