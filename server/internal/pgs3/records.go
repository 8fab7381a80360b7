package pgs3

import (
	"bytes"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A database is the pool, or the one connection of a transaction.
type database interface {
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	SendBatch(context.Context, *pgx.Batch) pgx.BatchResults
}

// records is the kv.Store of the table, in or outside an exclusive section.
type records struct {
	store *Store
	db    database
	// section is nil outside one.
	section *section
}

// query passes each row to scan. Outside a section it tries twice for the first
// row, since a connection from the pool may have died unnoticed.
func (r records) query(scan func(pgx.Rows) error, sql string, args ...any) error {
	ctx, cancel := r.store.bounded()
	defer cancel()
	for again := r.section == nil; ; again = false {
		rows, err := r.db.Query(ctx, sql, args...)
		for err == nil && rows.Next() {
			again, err = false, scan(rows)
		}
		if rows != nil {
			rows.Close()
		}
		if err == nil {
			err = rows.Err()
		}
		if err = r.store.fault(err); !again || !errors.Is(err, kv.ErrUnavailable) || ctx.Err() != nil {
			return err
		}
	}
}

func (r records) Has(key []byte) (found bool, err error) {
	err = r.query(func(rows pgx.Rows) error { return rows.Scan(&found) }, `select true from caravanfs_records where key = $1`, key)
	return found, err
}

func (r records) Get(key []byte) ([]byte, error) {
	got := r.GetAll([][]byte{key})[0]
	return got.Value, got.Err
}

// Sync covers what has been committed, and so not the writes of a section that is still running.
func (r records) Sync() error { return r.store.Sync() }

// Scan reads pages that grow, and need not be of one moment.
func (r records) Scan(from, to []byte, visit func(key, value []byte) bool) error {
	return r.scan(from, to, func(c kv.Change) bool { return visit(c.Key, c.Value) })
}

func (r records) scan(from, to []byte, visit func(kv.Change) bool) error {
	if len(to) == 0 {
		to = afterAll
	}
	from = append([]byte{}, from...)
	for page := 64; ; page = min(4*page, 4096) {
		var last []byte
		count, wanted := 0, true
		err := r.query(func(rows pgx.Rows) error {
			if count++; !wanted {
				return nil
			}
			raw := rows.RawValues()
			c := kv.Change{Action: kv.Put, Key: raw[0], Value: raw[1]}
			if c.Value == nil {
				c.Action = kv.PutBlob
			}
			last, wanted = append(last[:0], c.Key...), visit(c)
			return nil
		}, `select key, value from caravanfs_records where key >= $1 and key < $2 order by key limit $3`, rawBytes, from, to, page)
		if err != nil || !wanted || count < page {
			return err
		}
		from = append(last, 0)
	}
}

var (
	afterAll = bytes.Repeat([]byte{0xff}, maxKey+1)
	// rawBytes makes sure of the binary format, in which a bytea is its own bytes.
	rawBytes = pgx.QueryResultFormats{pgx.BinaryFormatCode}
)

// Firsts implements kv.Gatherer.
func (r records) Firsts(ranges []kv.Range) ([]kv.Change, error) {
	from, to := make([][]byte, len(ranges)), make([][]byte, len(ranges))
	for i, one := range ranges {
		from[i], to[i] = one.From, one.To
	}
	firsts := make([]kv.Change, len(ranges))
	return firsts, r.query(func(rows pgx.Rows) error {
		var (
			place int
			row   kv.Change
		)
		err := rows.Scan(&place, &row.Key, &row.Value)
		if err == nil {
			firsts[place-1] = row
		}
		return err
	}, `select place, key, value from unnest($1::bytea[], $2::bytea[]) with ordinality as range (low, high, place),
		lateral (select key, value from caravanfs_records where key >= low and key < high order by key limit 1) as first`, from, to)
}

// Dump implements kv.Dumper.
func (s *Store) Dump(visit func(kv.Change) error) error {
	var failed error
	err := s.transact(`begin isolation level repeatable read read only`, func(tx records) error {
		return tx.scan(nil, nil, func(c kv.Change) bool {
			failed = visit(c)
			return failed == nil
		})
	})
	return errors.Join(err, failed)
}
