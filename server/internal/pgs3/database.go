package pgs3

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/caravanfs/caravanfs/internal/store/kv"
)

const (
	magic   = "CaravanFS store"
	version = 1
	// connections is the size of the pool, unless the URL has pool_max_conns.
	connections = 16
)

const schema = `
create table caravanfs_format (
	magic text not null,
	version integer not null,
	id text not null,
	place text,
	generation bigint not null default 0);
create table caravanfs_packs (
	id bigint primary key,
	size bigint not null,
	used boolean not null default false,
	made timestamptz not null default now());
create table caravanfs_records (
	key bytea primary key,
	value bytea,
	pack bigint references caravanfs_packs,
	start integer,
	length integer,
	checksum integer,
	check ((value is null) <> (pack is null))
) with (autovacuum_vacuum_scale_factor = 0.02);
create index caravanfs_records_by_pack on caravanfs_records (pack) where pack is not null`

// A lock must not outlast a machine that vanishes, also in the middle of a statement.
// Every query is by key, and the planner must not go by statistics from when the table was empty.
// A commit must be on disk, also on each required standby, whatever the server's default is or becomes.
// Sync needs to hear warnings.
const settings = `
select set_config('idle_in_transaction_session_timeout', $1, false),
	set_config('tcp_keepalives_idle', '5', false),
	set_config('tcp_keepalives_interval', '5', false),
	set_config('tcp_keepalives_count', '3', false),
	set_config('tcp_user_timeout', '20000', false),
	set_config('default_transaction_isolation', 'read committed', false),
	set_config('enable_seqscan', 'off', false),
	set_config('enable_bitmapscan', 'off', false),
	set_config('enable_hashjoin', 'off', false),
	set_config('enable_mergejoin', 'off', false),
	set_config('plan_cache_mode', 'force_generic_plan', false),
	set_config('jit', 'off', false),
	set_config('client_min_messages', 'warning', false),
	set_config('synchronous_commit',
		case current_setting('synchronous_commit') when 'remote_apply' then 'remote_apply' else 'on' end, false)`

func milliseconds(d time.Duration) string { return strconv.FormatInt(d.Milliseconds(), 10) }

func openPool(address string, patience time.Duration) (*pgxpool.Pool, error) {
	// The parser's own error would quote the address, with any password that it fails to see.
	config, err := pgxpool.ParseConfig(address)
	if err != nil || !strings.HasPrefix(address, "postgres://") && !strings.HasPrefix(address, "postgresql://") {
		return nil, errors.New("--meta: that is not a database's address, or a file that it names is unreadable; write postgres://USER@HOST:PORT/DATABASE")
	}
	if !strings.Contains(address, "pool_max_conns") {
		config.MaxConns = connections
	}
	// One section may run inside another.
	config.MaxConns = max(config.MaxConns, 2)
	one := config.ConnConfig
	if one.ConnectTimeout == 0 {
		one.ConnectTimeout = patience
	}
	if one.RuntimeParams["application_name"] == "" {
		one.RuntimeParams["application_name"] = "caravanfs"
	}
	// A standby would show a past that clients have already left.
	one.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	config.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		_, err := conn.Exec(ctx, settings, milliseconds(patience))
		return err
	}
	return pgxpool.NewWithConfig(context.Background(), config)
}

// databaseName is for messages, and has no password.
func (s *Store) databaseName() string {
	c := s.pool.Config().ConnConfig
	return fmt.Sprintf("postgres://%s@%s/%s", c.User, net.JoinHostPort(c.Host, fmt.Sprint(c.Port)), c.Database)
}

// prepare makes or checks the tables, and checks that the bucket is theirs.
func (s *Store) prepare() error {
	ctx, cancel := context.WithTimeout(s.life, 6*s.patience)
	defer cancel()
	var errBucket error
	err := pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		// Of several servers that start at once, one makes the tables.
		if _, err := tx.Exec(ctx, `select pg_advisory_xact_lock($1), set_config('idle_in_transaction_session_timeout', $2, true)`, s.lockNumber(magic, ""), milliseconds(6*s.patience)); err != nil {
			return err
		}
		var made, recent bool
		if err := tx.QueryRow(ctx, `select exists (select from pg_tables where tablename = 'caravanfs_format' and schemaname = any(current_schemas(false))),
			current_setting('server_version_num')::integer >= 140000`).Scan(&made, &recent); err != nil {
			return err
		} else if !recent {
			return errors.New("this PostgreSQL is too old; use version 14 or later")
		} else if made {
			if err := s.readFormat(ctx, tx); err != nil {
				return err
			}
			errBucket = s.bucket.recognise(ctx, s.id)
			return errBucket
		}
		s.id = strings.ToLower(rand.Text())
		if _, err := tx.Exec(ctx, schema); err != nil {
			return err
		} else if _, err := tx.Exec(ctx, `insert into caravanfs_format values ($1, $2, $3, `+here+`)`, magic, version, s.id); err != nil {
			return err
		}
		errBucket = s.bucket.claim(ctx, s.id)
		return errBucket
	})
	if err == nil || errBucket != nil {
		return errBucket
	}
	return fmt.Errorf("%s: %s", s.databaseName(), advise(err))
}

func (s *Store) readFormat(ctx context.Context, tx pgx.Tx) error {
	var (
		said   string
		number int
	)
	if err := tx.QueryRow(ctx, `select magic, version, id from caravanfs_format`).Scan(&said, &number, &s.id); err != nil {
		return err
	} else if said != magic || number != version {
		return fmt.Errorf("the tables are in another format (%.40q, version %d); upgrade cfs", said, number)
	}
	return nil
}

// advise puts a failure to start into one line, with a way out.
func advise(err error) string {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	failed, unreachable := errors.AsType[*net.OpError](err)
	switch {
	case refused && refusal.Code == "3D000":
		return refusal.Message + "; make it with createdb"
	case refused && strings.HasPrefix(refusal.Code, "28"):
		return refusal.Message + "; check the user, and the password in PGPASSWORD or ~/.pgpass"
	case refused && refusal.Code == "42501":
		return refusal.Message + "; make the user the database's owner"
	case refused:
		return refusal.Message
	case unreachable:
		return failed.Err.Error() + "; check --meta, and that PostgreSQL is running"
	}
	return strings.Join(strings.Fields(err.Error()), " ")
}

// fault gives an error of the database its kind.
func (s *Store) fault(err error) error {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	switch {
	case err == nil || errors.Is(err, kv.ErrUnavailable):
		return err
	case refused && refusal.Code == "53100":
		return fmt.Errorf("PostgreSQL: %w: %w", syscall.ENOSPC, err)
	case refused && strings.HasPrefix(refusal.Code, "XX"):
		return fmt.Errorf("PostgreSQL: %w: %w", kv.ErrDamaged, err)
	case refused && !passing(refusal.Code):
		return fmt.Errorf("PostgreSQL: %w", err)
	case errors.Is(err, context.DeadlineExceeded):
		// It may only be busy.
	case !refused || refusal.Severity == "FATAL" || refusal.Code == "25006":
		// After a restart or a failover the other connections are no better.
		s.pool.Reset()
		s.standbys.pool.Reset()
	}
	return fmt.Errorf("%w: PostgreSQL: %w", kv.ErrUnavailable, err)
}

// passing knows the SQLSTATEs after which the same request may succeed: those of
// connections, transactions, resources and shutdowns, and that of a pack that was collected before its use.
func passing(code string) bool {
	for _, class := range []string{"08", "25", "40", "53", "55P03", "57", "23503"} {
		if strings.HasPrefix(code, class) {
			return true
		}
	}
	return false
}
