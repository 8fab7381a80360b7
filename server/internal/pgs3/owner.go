package pgs3

import (
	"context"
	"errors"
	"syscall"

	"github.com/jackc/pgx/v5"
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
	seen, err := s.readCounter(ctx, generationObject)
	if err != nil {
		return err
	}
	var next int64
	if err := s.query(func(rows pgx.Rows) error { return rows.Scan(&next) }, `update caravanfs_format set generation = greatest(generation, $1) + 1, place = `+here+`
		where place is null or generation >= $1 and place = `+here+` returning generation`, seen); err != nil {
		return err
	} else if next == 0 {
		return ErrCopy
	}
	// A full bucket must still be reclaimed.
	if err := s.writeCounter(ctx, generationObject, next); !errors.Is(err, syscall.ENOSPC) {
		return err
	}
	return nil
}
