package pgs3

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// maxKey is within what PostgreSQL can index.
const maxKey = 2048

// A section is what one transaction has done.
type section struct {
	topics []string
}

// Exclusive implements kv.Shared with a transaction that holds an advisory lock.
// So whatever it numbers is committed in the order of the numbers.
func (s *Store) Exclusive(name string, do func(kv.Store) error) error {
	start := time.Now()
	defer s.turns.Lock(name)()
	// Else each in a long queue would wait out a hung database by itself.
	if time.Since(start) > 2*s.patience {
		return fmt.Errorf("%w: PostgreSQL is too slow for the changes that wait", kv.ErrUnavailable)
	}
	return s.transact(fmt.Sprintf(`begin; select pg_advisory_xact_lock(%d)`, s.lockNumber("section", name)), func(tx records) error { return do(tx) })
}

// transact commits what do has written, also if it fails.
func (s *Store) transact(begin string, do func(records) error) error {
	ctx, cancel := s.bounded()
	defer cancel()
	conn, err := s.pool.Acquire(ctx)
	if err != nil {
		return s.fault(err)
	}
	// The pool closes a connection that is still in a transaction.
	defer conn.Release()
	if _, err := conn.Exec(ctx, begin); err != nil {
		return s.fault(err)
	}
	tx := records{s, conn, new(section)}
	failed := do(tx)
	ctx, cancel = s.bounded()
	defer cancel()
	tag, err := conn.Exec(ctx, `commit`)
	if err == nil && tag.String() != "COMMIT" && failed != nil {
		return failed
	} else if err == nil && tag.String() != "COMMIT" {
		return fmt.Errorf("%w: PostgreSQL has rolled the transaction back", kv.ErrUnavailable)
	} else if err != nil {
		return errors.Join(s.fault(err), failed)
	}
	s.tell(tx.section.topics)
	return failed
}

func (r records) Write(b *kv.Batch) error {
	// The caller may write its batch again, into a pack of its own.
	staged := kv.Batch{Changes: slices.Clone(b.Changes)}
	if err := r.store.Stage(&staged); err != nil {
		return err
	}
	statements, err := statementsFor(staged.Changes)
	if err == nil {
		err = r.send(statements)
	}
	if err != nil {
		return err
	} else if r.section != nil {
		r.section.topics = append(r.section.topics, b.Topics...)
	} else {
		r.store.tell(b.Topics)
	}
	return nil
}

// send applies all the statements or none.
func (r records) send(statements *pgx.Batch) error {
	if statements.Len() == 0 {
		return nil
	}
	ctx, cancel := r.store.bounded()
	defer cancel()
	return r.store.fault(r.db.SendBatch(ctx, statements).Close())
}

func statementsFor(changes []kv.Change) (*pgx.Batch, error) {
	last := make(map[string]kv.Change, len(changes))
	for _, c := range changes {
		if len(c.Key) == 0 || len(c.Key) > maxKey {
			return nil, fmt.Errorf("a key must have from 1 to %d bytes, not %d", maxKey, len(c.Key))
		}
		last[string(c.Key)] = c
	}
	var (
		deleted, keys, values, blobs [][]byte
		places                       columns
	)
	// In order, so that writers seldom deadlock and the index is walked once.
	for _, key := range slices.Sorted(maps.Keys(last)) {
		switch c := last[key]; c.Action {
		case kv.Delete:
			deleted = append(deleted, c.Key)
		case kv.Put:
			if c.Value == nil {
				c.Value = []byte{}
			}
			keys, values = append(keys, c.Key), append(values, c.Value)
		default:
			blobs = append(blobs, c.Key)
			places.add(decodePlace(c.Value))
		}
	}
	statements := new(pgx.Batch)
	if len(deleted) > 0 {
		statements.Queue(`delete from caravanfs_records where key = any($1)`, deleted)
	}
	if len(keys) > 0 {
		statements.Queue(`insert into caravanfs_records (key, value) select * from unnest($1::bytea[], $2::bytea[])
			on conflict (key) do update set value = excluded.value, pack = null, start = null, length = null, checksum = null`, keys, values)
	}
	if len(blobs) > 0 {
		statements.Queue(markUsed, slices.Compact(slices.Sorted(slices.Values(places.packs))))
		statements.Queue(`insert into caravanfs_records (key, pack, start, length, checksum)
			select * from unnest($1::bytea[], $2::bigint[], $3::integer[], $4::integer[], $5::integer[])
			on conflict (key) do update set value = null, pack = excluded.pack, start = excluded.start, length = excluded.length, checksum = excluded.checksum`,
			blobs, places.packs, places.starts, places.lengths, places.checksums)
	}
	return statements, nil
}

const markUsed = `update caravanfs_packs set used = true where id = any($1) and not used`
