package services

import (
	"fmt"
	"net"
)

// NewStandby starts a copy of p that follows it by streaming replication, and has the given application name.
func (p *Postgres) NewStandby(name string) (*Postgres, error) {
	standby, err := newPostgres(p.cluster, name)
	if err != nil {
		return nil, err
	}
	standby.settings = p.settings
	host, port, _ := net.SplitHostPort(p.Addr)
	source := fmt.Sprintf("host=%s port=%s user=postgres application_name=%s", host, port, name)
	copying := standby.command("pg_basebackup", "--dbname", source,
		"--write-recovery-conf", "--checkpoint=fast", "--no-sync")
	if _, err := standby.host.Output(copying); err != nil {
		return nil, err
	}
	return standby, standby.Start()
}

// Require makes commits wait for the standby of that name, or with an empty name for none.
func (p *Postgres) Require(name string) error {
	url := p.URL("postgres")
	if err := p.Exec(url, fmt.Sprintf("alter system set synchronous_standby_names = '%s'", name)); err != nil {
		return err
	}
	// A reload takes effect at some later time, and a restart before the first connection.
	if err := p.Stop(); err != nil {
		return err
	}
	return p.Start()
}

// Promote makes a standby take writes.
func (p *Postgres) Promote() error { return p.Exec(p.URL("postgres"), "select pg_promote()") }
