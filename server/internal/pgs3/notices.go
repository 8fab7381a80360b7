package pgs3

import (
	"context"
	"encoding/hex"
	"errors"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
)

// A herald gathers the topics that other processes have yet to hear of. They go
// apart from their transactions, which NOTIFY would make commit one at a time.
type herald struct {
	due    chan struct{}
	mu     sync.Mutex
	topics map[string]bool
}

func (s *Store) channel() string { return "caravanfs_" + s.id }

func (s *Store) tell(topics []string) {
	if len(topics) == 0 {
		return
	}
	s.herald.mu.Lock()
	defer s.herald.mu.Unlock()
	if s.herald.topics == nil {
		s.herald.topics = map[string]bool{}
	}
	for _, topic := range topics {
		s.herald.topics[hex.EncodeToString([]byte(topic))] = true
	}
	select {
	case s.herald.due <- struct{}{}:
	default:
	}
}

func (s *Store) announce() {
	for {
		select {
		case <-s.life.Done():
			return
		case <-s.herald.due:
		}
		s.herald.mu.Lock()
		topics := slices.Collect(maps.Keys(s.herald.topics))
		s.herald.topics = nil
		s.herald.mu.Unlock()
		// If this is lost, the listeners' next round makes up for it.
		_ = s.query(func(pgx.Rows) error { return nil }, `select pg_notify($1, topic) from unnest($2::text[]) as topic`, s.channel(), topics)
	}
}

// connect makes a connection outside the pool.
func (s *Store) connect(ctx context.Context) (conn *pgx.Conn, hangUp func(), err error) {
	ctx, cancel := context.WithTimeout(ctx, s.patience)
	defer cancel()
	conn, err = pgx.ConnectConfig(ctx, s.pool.Config().ConnConfig)
	return conn, func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = conn.Close(ctx)
	}, err
}

func (s *Store) listen() {
	for s.life.Err() == nil {
		if conn, hangUp, err := s.connect(s.life); err == nil {
			s.logger.Debug("no longer hearing from other servers", "error", s.hear(conn))
			hangUp()
		}
		select {
		case <-s.life.Done():
		case <-time.After(s.patience / 40):
		}
	}
}

// hear goes in rounds. Each proves the connection, and calls every watcher, in
// case a process died between a commit and its notice.
func (s *Store) hear(conn *pgx.Conn) error {
	for {
		round, cancel := context.WithTimeout(s.life, s.patience)
		if _, err := conn.Exec(round, `listen `+pgx.Identifier{s.channel()}.Sanitize()); err != nil {
			cancel()
			return err
		}
		s.TellAll()
		notice, err := conn.WaitForNotification(round)
		for ; err == nil; notice, err = conn.WaitForNotification(round) {
			topic, _ := hex.DecodeString(notice.Payload)
			s.Tell(string(topic))
		}
		if cancel(); !errors.Is(err, context.DeadlineExceeded) {
			return err
		}
	}
}
