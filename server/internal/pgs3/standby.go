package pgs3

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// PostgreSQL hides a commit while it waits for the standbys in synchronous_standby_names. If a timeout, an
// operator or a restart ends that wait, every session sees the commit although no standby has it. A standby
// receives the write-ahead log in order, so one that confirms a later commit has that one too.

// probe is such a later commit, wherever standbys are required. A commit waits for them only if its
// transaction has written to the log. Locking a row does that, and this kind of lock holds up no update.
const probe = `select from caravanfs_format where current_setting('synchronous_standby_names') <> '' for key share`

var errUnconfirmed = fmt.Errorf("%w: PostgreSQL has not confirmed that its required standbys have the latest "+
	"commits; start them, or change synchronous_standby_names", kv.ErrUnavailable)

// A standbyCheck lets all who wait for the standbys share one probe at a time.
type standbyCheck struct {
	// pool has one connection. It is apart from the store's, since a section that holds one of those may wait here.
	pool *pgxpool.Pool
	// warned is set by any warning, which is PostgreSQL's only sign that a commit's wait was cancelled.
	warned atomic.Bool

	// mu is held during a probe, and guards the last probe's times and result.
	mu           sync.Mutex
	began, ended time.Time
	result       error
}

func (c *standbyCheck) open(like *pgxpool.Pool) (err error) {
	config := like.Config()
	config.MaxConns, config.MinConns, config.MinIdleConns = 1, 0, 0
	config.ConnConfig.OnNotice = func(_ *pgconn.PgConn, notice *pgconn.Notice) {
		if notice.SeverityUnlocalized == "WARNING" {
			c.warned.Store(true)
		}
	}
	c.pool, err = pgxpool.NewWithConfig(context.Background(), config)
	return err
}

// Sync returns once the standbys that PostgreSQL requires have every commit that a read could have seen,
// also those of other processes. PostgreSQL itself and S3 have a write on disk before they answer.
func (s *Store) Sync() error {
	c, asked := &s.standbys, time.Now()
	c.mu.Lock()
	defer c.mu.Unlock()
	// A failure also counts for those who came during the probe. The next probe might
	// succeed on a new primary that lacks what they have read.
	if c.began.After(asked) || c.result != nil && c.ended.After(asked) {
		return c.result
	}
	c.began = time.Now()
	c.result = s.probeStandbys()
	c.ended = time.Now()
	return c.result
}

func (s *Store) probeStandbys() error {
	ctx, cancel := s.bounded()
	defer cancel()
	conn, err := s.standbys.pool.Acquire(ctx)
	if err != nil {
		return s.fault(err)
	}
	defer conn.Release()
	s.standbys.warned.Store(false)
	_, err = conn.Exec(ctx, probe)
	if errors.Is(err, context.DeadlineExceeded) || err == nil && s.standbys.warned.Load() {
		return errUnconfirmed
	}
	return s.fault(err)
}
