package pgs3

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"golang.org/x/sync/errgroup"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	// widestGap is the most that is read in vain to save a request.
	widestGap = 256 << 10
	// longestRead bounds one request, and downloads is how many a call makes at a time.
	longestRead = 2 << 20
	downloads   = 8
)

// A blobRead is one blob to read, and where its result goes.
type blobRead struct {
	place
	got *kv.Got
}

// GetAll implements kv.Gatherer. Blobs that are near each other in a pack take one request.
func (r records) GetAll(keys [][]byte) []kv.Got {
	got, tried := make([]kv.Got, len(keys)), make([]place, len(keys))
	todo := make([]int, len(keys))
	for i := range todo {
		todo[i] = i
	}
	// A blob that seems damaged may just have been moved to another pack.
	for len(todo) > 0 {
		asked := make([][]byte, len(todo))
		for i, k := range todo {
			asked[i] = keys[k]
		}
		values, places, err := r.locate(asked)
		var (
			reads []blobRead
			read  []int
		)
		for i, k := range todo {
			switch {
			case err != nil:
				got[k] = kv.Got{Err: err}
			case values[i] != nil:
				got[k] = kv.Got{Value: values[i]}
			case places[i].Pack == 0:
				got[k] = kv.Got{Err: kv.ErrNotFound}
			case places[i] != tried[k]:
				tried[k], reads, read = places[i], append(reads, blobRead{places[i], &got[k]}), append(read, k)
			}
		}
		r.store.readBlobs(reads)
		todo = slices.DeleteFunc(read, func(k int) bool { return !errors.Is(got[k].Err, kv.ErrDamaged) })
	}
	return got
}

// locate gives each key a value, a place or neither.
func (r records) locate(keys [][]byte) (values [][]byte, places []place, err error) {
	values, places = make([][]byte, len(keys)), make([]place, len(keys))
	return values, places, r.query(func(rows pgx.Rows) error {
		var (
			number int
			value  []byte
			p      place
		)
		err := rows.Scan(&number, &value, &p.Pack, &p.Start, &p.Length, &p.Checksum)
		if err == nil {
			values[number-1], places[number-1] = value, p
		}
		return err
	}, `select number, value, coalesce(pack, 0), coalesce(start, 0), coalesce(length, 0), coalesce(checksum, 0)
		from unnest($1::bytea[]) with ordinality as wanted (key, number) join caravanfs_records using (key)`, keys)
}

func (s *Store) readBlobs(reads []blobRead) {
	slices.SortFunc(reads, func(a, b blobRead) int {
		return cmp.Or(cmp.Compare(a.Pack, b.Pack), cmp.Compare(a.Start, b.Start), cmp.Compare(a.Length, b.Length))
	})
	var group errgroup.Group
	group.SetLimit(downloads)
	for len(reads) > 0 {
		n := 1
		for n < len(reads) && reads[n].Pack == reads[0].Pack && reads[n].Start-reads[n-1].end() <= widestGap && reads[n].end()-reads[0].Start <= longestRead {
			n++
		}
		run := reads[:n]
		group.Go(func() error {
			s.readRun(run)
			return nil
		})
		reads = reads[n:]
	}
	_ = group.Wait() // each read has its own error
}

func (s *Store) readRun(run []blobRead) {
	name, start := packName(run[0].Pack), run[0].Start
	data, err := s.bucket.get(s.life, name, int64(start), int64(run[len(run)-1].end()-start))
	for _, read := range run {
		from, to := int(read.Start-start), int(read.end()-start)
		switch {
		case err != nil:
			*read.got = kv.Got{Err: err}
		case from > to || to > len(data) || checksumOf(data[from:to]) != read.Checksum:
			*read.got = kv.Got{Err: fmt.Errorf("%s at %d: %w", s.bucket.url(name), read.Start, kv.ErrDamaged)}
		case len(run) == 1:
			*read.got = kv.Got{Value: data}
		default:
			*read.got = kv.Got{Value: append([]byte{}, data[from:to]...)}
		}
	}
}
