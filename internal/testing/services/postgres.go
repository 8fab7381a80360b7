package services

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/jackc/pgx/v5"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
)

// ErrNotInstalled is the kind of error for a service whose programs are missing.
var ErrNotInstalled = errors.New("not installed")

// A Postgres is a throw-away PostgreSQL on loopback. Its Process is the latest one.
type Postgres struct {
	cluster *rig.Cluster
	*rig.Process
	// Addr is its HOST:PORT, the same after each start.
	Addr string

	host           *rig.Host
	programs, data string
	settings       []string
	// owner is set for root, as whom PostgreSQL does not run.
	owner *syscall.Credential
}

func postgresPrograms() (string, error) {
	if found, _ := filepath.Glob("/usr/lib/postgresql/*/bin/postgres"); len(found) > 0 {
		return filepath.Dir(found[len(found)-1]), nil
	} else if found, err := exec.LookPath("postgres"); err == nil {
		return filepath.Dir(found), nil
	}
	return "", fmt.Errorf("PostgreSQL is %w; `make test` installs it", ErrNotInstalled)
}

// FreeAddr returns a loopback address that is free now, for a program that cannot choose one and say which.
func FreeAddr() (string, error) {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return l.Addr().String(), l.Close()
}

func startPostgres(c *rig.Cluster, settings []string) (*Postgres, error) {
	p, err := newPostgres(c, "postgres")
	if err != nil {
		return nil, err
	}
	initdb := p.command("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
	p.settings = settings
	if _, err := p.host.Output(initdb); err != nil {
		return nil, err
	}
	return p, p.Start()
}

// newPostgres returns one that has an address and no data yet.
func newPostgres(c *rig.Cluster, name string) (p *Postgres, err error) {
	p = &Postgres{cluster: c}
	if p.programs, err = postgresPrograms(); err != nil {
		return nil, err
	} else if p.host, err = c.NewHost(name); err != nil {
		return nil, err
	}
	p.data = filepath.Join(p.host.Home, "data")
	if os.Geteuid() == 0 {
		nobody, err := user.Lookup("nobody")
		if err != nil {
			return nil, err
		}
		uid, _ := strconv.Atoi(nobody.Uid)
		gid, _ := strconv.Atoi(nobody.Gid)
		p.owner = &syscall.Credential{Uid: uint32(uid), Gid: uint32(gid)}
		if err := errors.Join(os.Chmod(c.Dir(), 0o711), os.Chown(p.host.Home, uid, gid)); err != nil {
			return nil, err
		}
	}
	p.Addr, err = FreeAddr()
	return p, err
}

// Program is the path of one of its programs, such as psql.
func (p *Postgres) Program(name string) string { return filepath.Join(p.programs, name) }

func (p *Postgres) command(name string, args ...string) *exec.Cmd {
	cmd := p.host.Command(p.Program(name), append([]string{"-D", p.data}, args...)...)
	cmd.SysProcAttr.Credential = p.owner
	return cmd
}

// Start starts it again after Stop or Crash, and waits until it takes connections.
func (p *Postgres) Start() (err error) {
	_, port, _ := net.SplitHostPort(p.Addr)
	// Files in its own folder are cleared away with that, even if it is killed.
	cmd := p.command("postgres", "-p", port, "-c", "listen_addresses=127.0.0.1", "-c", "unix_socket_directories=", "-c", "dynamic_shared_memory_type=mmap")
	for _, setting := range p.settings {
		cmd.Args = append(cmd.Args, "-c", setting)
	}
	if p.Process, err = p.host.Spawn(cmd); err != nil {
		return err
	}
	// On this it ends its children too, and frees its shared memory.
	p.Quit = syscall.SIGQUIT
	// A standby says that it accepts read-only connections.
	return p.Await(func() bool { return strings.Contains(p.Log(), "is ready to accept") })
}

// Stop ends all connections, and shuts it down cleanly.
func (p *Postgres) Stop() error {
	_ = p.Signal(syscall.SIGINT)
	return p.Wait()
}

// Crash ends it at once, so that the next start has to recover.
func (p *Postgres) Crash() { p.Kill() }

// URL is the address of one of its databases.
func (p *Postgres) URL(database string) string {
	return fmt.Sprintf("postgres://postgres@%s/%s?sslmode=disable", p.Addr, database)
}

// Exec runs a statement in the database at a URL.
func (p *Postgres) Exec(url, statement string) error {
	ctx := p.cluster.Lifetime()
	conn, err := pgx.Connect(ctx, url)
	if err != nil {
		return err
	}
	_, err = conn.Exec(ctx, statement)
	return errors.Join(err, conn.Close(ctx))
}
