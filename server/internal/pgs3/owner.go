package pgs3

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/kv"
)

// A dump, a clone or a database that was put back names the same folder of the
// bucket as its original, and would take the original's newer packs for orphans.

// generationObject has the count of the times that packs have been reclaimed.
const generationObject = "generation"

// here differs for a database that was loaded from a dump. A standby has its primary's.
const here = `(select system_identifier from pg_control_system())::text
	|| ' ' || (select oid from pg_database where datname = current_database())::text
	|| ' ' || 'caravanfs_format'::regclass::oid::text`

// ErrCopy says that no object was deleted, since another database may need it.
var ErrCopy = errors.New("this database is a copy or an earlier state of the one that the bucket belongs to, so no object was deleted; " +
	"if that one is gone for good, run in this one: update caravanfs_format set place = null")

// own fails unless the bucket is this database's to reclaim, and counts one more time.
func (s *Store) own(ctx context.Context) error {
	const digits = 19
	var seen, next int64
	if text, err := s.bucket.get(ctx, generationObject, 0, digits); err == nil {
		if seen, err = strconv.ParseInt(string(text), 10, 64); err != nil {
			return fmt.Errorf("%s: %w; delete that object", s.bucket.url(generationObject), kv.ErrDamaged)
		}
	} else if !errors.Is(err, kv.ErrDamaged) {
		return err
	}
	if err := s.query(func(rows pgx.Rows) error { return rows.Scan(&next) }, `update caravanfs_format set generation = greatest(generation, $1) + 1, place = `+here+`
		where place is null or generation >= $1 and place = `+here+` returning generation`, seen); err != nil {
		return err
	} else if next == 0 {
		return ErrCopy
	}
	// A full bucket must still be reclaimed.
	if err := s.bucket.put(ctx, generationObject, fmt.Appendf(nil, "%0*d", digits, next)); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return nil
}
