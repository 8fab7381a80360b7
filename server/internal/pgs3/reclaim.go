package pgs3

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// smallPack is the size below which packs are merged.
const smallPack = packSize / 16

// Reclaim rewrites the packs that are a quarter dead, merges small ones, and
// deletes the objects that are of no use. It returns by how much the bucket has
// shrunk. It is safe beside any other use of the store, its own included.
func (s *Store) Reclaim(ctx context.Context) (freed int64, err error) {
	r := repacker{store: s}
	if err := s.own(ctx); err != nil {
		return 0, err
	}
	// On a full bucket, deleting must come before writing.
	if freed, err = s.dropEmpty(ctx); err != nil {
		return freed, err
	} else if err := r.run(ctx); err != nil || r.written == 0 {
		return freed, err
	}
	more, err := s.dropEmpty(ctx)
	return freed + more - r.written, err
}

// dropEmpty spares a pack that has not been used yet, for longer than any writer needs.
func (s *Store) dropEmpty(ctx context.Context) (freed int64, err error) {
	const page = 1000
	for after, count := int64(0), page; count == page; {
		count = 0
		// A pack that a writer is pointing into just now is locked.
		if err := s.query(func(rows pgx.Rows) error { return rows.Scan(&count, &after) }, `
			with page as (select id from caravanfs_packs where id > $1 order by id limit $2),
			dropped as (delete from caravanfs_packs where id in (
				select id from caravanfs_packs as p join page using (id)
				where (used or made < now() - interval '1 hour') and not exists (select from caravanfs_records where pack = p.id)
				for update of p skip locked))
			select count(*), coalesce(max(id), 0) from page`, after, page); err != nil || ctx.Err() != nil {
			return 0, errors.Join(err, context.Cause(ctx))
		}
	}
	err = s.bucket.packs(ctx, func(sizes map[int64]int64) error {
		if err := s.query(func(rows pgx.Rows) error {
			var listed int64
			err := rows.Scan(&listed)
			delete(sizes, listed)
			return err
		}, `select id from caravanfs_packs where id = any($1)`, slices.Collect(maps.Keys(sizes))); err != nil || len(sizes) == 0 {
			return err
		}
		// A standby that still lists one of these packs would need it after a failover.
		if err := s.Sync(); err != nil {
			return err
		}
		var group errgroup.Group
		group.SetLimit(downloads)
		for id, size := range sizes {
			freed += size
			group.Go(func() error { return s.bucket.remove(ctx, packName(id)) })
		}
		return group.Wait()
	})
	return freed, err
}

// A repacker copies live blobs into new packs.
type repacker struct {
	store *Store
	// waiting has the packs that the next one replaces, and live counts their bytes.
	waiting []int64
	live    int64
	// gain says that one of them has much that is dead.
	gain    bool
	written int64
}

func (r *repacker) run(ctx context.Context) error {
	type usage struct{ id, size, live int64 }
	const page = 256
	for after := int64(0); ; {
		var packs []usage
		if err := r.store.query(func(rows pgx.Rows) error {
			var u usage
			err := rows.Scan(&u.id, &u.size, &u.live)
			packs = append(packs, u)
			return err
		}, `select id, size, (select coalesce(sum(length), 0) from caravanfs_records where pack = p.id)
			from caravanfs_packs as p where id > $1 and used order by id limit $2`, after, page); err != nil {
			return err
		}
		for _, u := range packs {
			after = u.id
			if sparse := 4*u.live <= 3*(u.size-int64(len(packHeader))); sparse || u.size < smallPack {
				r.waiting, r.live, r.gain = append(r.waiting, u.id), r.live+u.live, r.gain || sparse
			}
			if r.live >= packSize/2 || len(r.waiting) == 4*page {
				if err := r.flush(ctx); err != nil {
					return err
				}
			}
		}
		if len(packs) < page {
			return r.flush(ctx)
		}
	}
}

func (r *repacker) flush(ctx context.Context) error {
	defer func() { r.waiting, r.live, r.gain = nil, 0, false }()
	if err := context.Cause(ctx); err != nil || len(r.waiting) < 2 && !r.gain {
		return err
	}
	var (
		keys  [][]byte
		reads []blobRead
	)
	if err := r.store.query(func(rows pgx.Rows) error {
		var key []byte
		read := blobRead{got: new(kv.Got)}
		err := rows.Scan(&key, &read.Pack, &read.Start, &read.Length, &read.Checksum)
		keys, reads = append(keys, key), append(reads, read)
		return err
	}, `select key, pack, start, length, checksum from caravanfs_records where pack = any($1) order by pack, start`, r.waiting); err != nil {
		return err
	}
	r.store.readBlobs(slices.Clone(reads))
	var (
		p        = newPack(int(r.live))
		moved    [][]byte
		from, to columns
	)
	for i, read := range reads {
		// A damaged blob stays where it is, until it is written again.
		if read.got.Err == nil {
			moved = append(moved, keys[i])
			from.add(read.place)
			to.add(p.add(read.got.Value))
		} else if !errors.Is(read.got.Err, kv.ErrDamaged) {
			return read.got.Err
		}
	}
	if len(moved) == 0 {
		return nil
	} else if err := r.store.upload(p); err != nil {
		return err
	}
	r.written += int64(len(p.data))
	var statements pgx.Batch
	statements.Queue(markUsed, []int64{p.id})
	// A key that has been written or deleted meanwhile is left alone. The sum keeps the planner to the index of keys.
	statements.Queue(`update caravanfs_records as r set pack = $1, start = m.start
		from unnest($2::bytea[], $3::integer[], $4::bigint[]) as m (key, start, old)
		where r.key = m.key and r.pack + 0 = m.old`, p.id, moved, to.starts, from.packs)
	return r.store.send(&statements)
}
