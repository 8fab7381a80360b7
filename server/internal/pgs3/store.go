// Package pgs3 is a kv.Shared that keeps its keys and small values in
// PostgreSQL, and its blobs in packs in an S3 bucket. Any number of processes
// may have it open. It knows nothing of what the keys mean.
//
// A pack is listed in the database before its object is written, and a foreign
// key keeps it listed while a record points into it. So an object that is not
// listed is of no use to anyone, and never will be.
package pgs3

import (
	"cmp"
	"context"
	"encoding/binary"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// DefaultPatience is used when Options give none.
const DefaultPatience = 10 * time.Second

// Options say where the store is.
type Options struct {
	// Database is a postgres:// URL. The variables and files of libpq fill in what it leaves out.
	Database string
	// Bucket is s3://BUCKET or s3://BUCKET/PREFIX.
	Bucket string
	// Endpoint is the URL of the S3 service. Empty means AWS_ENDPOINT_URL, or else Amazon's.
	Endpoint string
	// Patience is how long a request or an exclusive section may stand still.
	Patience time.Duration
	Logger   *slog.Logger
}

// A Store is safe for concurrent use.
type Store struct {
	records
	kv.Watchers
	pool     *pgxpool.Pool
	bucket   *bucket
	stager   stager
	herald   herald
	standbys standbyCheck
	// turns keeps those who wait for one name from each taking a connection.
	turns    kv.Locks
	id       string
	patience time.Duration
	logger   *slog.Logger

	// life ends at Close.
	life       context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
}

var (
	_ kv.Shared   = (*Store)(nil)
	_ kv.Gatherer = (*Store)(nil)
	_ kv.Dumper   = (*Store)(nil)
)

// Open connects. The first time it makes the tables, and the bucket if there is none.
func Open(o Options) (_ *Store, err error) {
	s := &Store{patience: cmp.Or(o.Patience, DefaultPatience), logger: cmp.Or(o.Logger, slog.New(slog.DiscardHandler))}
	s.life, s.stop = context.WithCancel(context.Background())
	s.stager.init()
	s.herald.due = make(chan struct{}, 1)
	if s.bucket, err = openBucket(o.Bucket, o.Endpoint, s.patience); err != nil {
		return nil, err
	} else if s.pool, err = openPool(o.Database, s.patience); err != nil {
		return nil, err
	}
	if err := s.standbys.open(s.pool); err != nil {
		s.pool.Close()
		return nil, err
	}
	s.records = records{store: s, db: s.pool}
	if err := s.prepare(); err != nil {
		return nil, errors.Join(err, s.Close())
	}
	s.background.Go(s.listen)
	s.background.Go(s.announce)
	return s, nil
}

// Close ends all requests and leases.
func (s *Store) Close() error {
	s.stop()
	s.background.Wait()
	s.pool.Close()
	s.standbys.pool.Close()
	s.bucket.transport.CloseIdleConnections()
	return nil
}

// Alone implements kv.Shared.
func (s *Store) Alone() bool { return false }

// bounded is the context of one request to the database. It outlasts the wait
// for a section that has to be ended.
func (s *Store) bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(s.life, 2*s.patience)
}

// lockNumber names an advisory lock, which all schemas of a database share.
func (s *Store) lockNumber(kind, name string) int64 {
	sum := blake3.Sum256([]byte(s.id + " " + kind + " " + name))
	return int64(binary.LittleEndian.Uint64(sum[:]))
}
