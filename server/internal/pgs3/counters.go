package pgs3

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A counter is an object with one number. It stays as it is when the database is put back, and so can show that.
const (
	counterDigits = 19
	witnessObject = "witness"
)

// readCounter gives zero for one that has never been written.
func (s *Store) readCounter(ctx context.Context, name string) (int64, error) {
	text, err := s.bucket.get(ctx, name, 0, counterDigits)
	if errors.Is(err, kv.ErrDamaged) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	number, err := strconv.ParseInt(string(text), 10, 64)
	if err != nil || number < 0 {
		return 0, fmt.Errorf("%s: %w; delete that object", s.bucket.url(name), kv.ErrDamaged)
	}
	return number, nil
}

func (s *Store) writeCounter(ctx context.Context, name string, number int64) error {
	return s.bucket.put(ctx, name, fmt.Appendf(nil, "%0*d", counterDigits, number))
}

// Witness keeps a number in the bucket, so that the caller can tell later if the database has lost commits.
func (s *Store) Witness(number uint64) error {
	return s.writeCounter(s.life, witnessObject, int64(number))
}

// Witnessed returns the number that Witness has kept, or zero.
func (s *Store) Witnessed() (uint64, error) {
	number, err := s.readCounter(s.life, witnessObject)
	return uint64(number), err
}
