package pgs3

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Lease implements kv.Shared with an advisory lock on a connection of its own.
// PostgreSQL ends that if the holder falls silent.
func (s *Store) Lease(ctx context.Context, name string, sole bool) (context.Context, func() error, error) {
	conn, hangUp, err := s.connect(ctx)
	if err != nil {
		return nil, nil, s.fault(err)
	} else if err := s.acquire(ctx, conn, name, sole); err != nil {
		hangUp()
		return nil, nil, err
	}
	held, lapse := context.WithCancelCause(ctx)
	released, ended := make(chan struct{}), make(chan error, 1)
	go func() {
		err := s.renew(conn, released)
		if err != nil {
			err = fmt.Errorf("%w: the lease on %s has lapsed: %w", kv.ErrUnavailable, name, err)
		}
		lapse(err)
		hangUp()
		ended <- err
	}()
	return held, sync.OnceValue(func() error {
		close(released)
		return <-ended
	}), nil
}

func (s *Store) acquire(ctx context.Context, conn *pgx.Conn, name string, sole bool) error {
	lock := `pg_try_advisory_lock_shared`
	if sole {
		lock = `pg_try_advisory_lock`
	}
	for {
		var got bool
		bounded, cancel := s.bounded()
		err := conn.QueryRow(bounded, `select `+lock+`($1), set_config('idle_session_timeout', $2, false)`, s.lockNumber("lease", name), milliseconds(3*s.patience)).Scan(&got, nil)
		if cancel(); err != nil || got {
			return s.fault(err)
		} else if sole {
			return kv.ErrLeased
		}
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-time.After(s.patience / 100):
		}
	}
}

// renew returns nil if the lease has lasted until its release.
func (s *Store) renew(conn *pgx.Conn, released <-chan struct{}) error {
	for last := false; !last; {
		statement := `select`
		select {
		case <-released:
			// Hanging up would free it only a moment later.
			statement, last = `select pg_advisory_unlock_all()`, true
		case <-s.life.Done():
		case <-time.After(s.patience / 10):
		}
		ctx, cancel := context.WithTimeout(s.life, s.patience)
		_, err := conn.Exec(ctx, statement)
		if cancel(); err != nil {
			return err
		}
	}
	return nil
}
