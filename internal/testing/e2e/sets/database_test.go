package sets

import (
	"errors"
	"os"
	"slices"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const (
	withJournal = "PRAGMA journal_mode = DELETE; "
	withLog     = "PRAGMA journal_mode = WAL; "
)

func TestDatabases(t *testing.T) {
	play(t, map[string]scene{
		"shared memory stays":                 sharedMemoryStays,
		"a select meets a live log":           selectMeetsLiveLog,
		"open over a turn with a log":         openOverATurn(withLog),
		"open over a turn with a journal":     openOverATurn(withJournal),
		"an old and a new connection":         oldAndNewConnection,
		"a turn takes back a fold":            turnTakesBackFold,
		"a reader stays open over a turn":     readerOverATurn,
		"an unsynced commit keeps a fold":     unsyncedCommitKeepsFold,
		"a read-only one opens before a turn": readOnlyBeforeATurn,
		"a turn brings a journal":             turnBringsJournal,
		"two new ones with logs":              twoNewDatabases(withLog),
		"two new ones with journals":          twoNewDatabases(withJournal),
	})
}

// sql runs statements that must succeed, on a connection of their own to the folder's database.
func (h *host) sql(dir, statements string) string {
	h.t.Helper()
	out, err := h.once(dir+"/x.db", statements)
	cfstest.Check(h.t, err)
	return out
}

// keep is sql on a connection that stays open.
func (h *host) keep(dir, statements string) *connection {
	h.t.Helper()
	c, err := h.connect(dir + "/x.db")
	cfstest.Check(h.t, err)
	h.t.Cleanup(c.kill)
	_, err = c.do(statements)
	cfstest.Check(h.t, err)
	return c
}

func (c *connection) must(s *site, statements string) {
	s.t.Helper()
	_, err := c.do(statements)
	cfstest.Check(s.t, err)
}

func sharedMemoryStays(s *site, dir string) {
	s.ana.sql(dir, withLog+schema+transaction("first", 1))
	s.part(dir)
	s.ana.keep(dir, query)
	s.ana.wantOutput(dir, "ls", "x.db\nx.db-shm\nx.db-wal")
	s.ana.wantNothingPending()
	s.bob.in(dir, "sqlite3 -readonly x.db '"+query+"'")
	s.bob.wantNothingPending()
	s.meet(s.ana, s.bob)
	s.eve.wantOutput(dir, "ls", "x.db")
}

func selectMeetsLiveLog(s *site, dir string) {
	s.ana.sql(dir, withLog+schema)
	live := s.ana.keep(dir, transaction("first", 1))
	s.meet(s.ana, s.bob)
	if got := s.bob.sql(dir, "SELECT batch FROM rows;"); got != "first" {
		s.t.Fatalf("the other host selects %q", got)
	}
	s.meet(s.bob, s.ana)
	s.eve.wantOutput(dir, "ls", "x.db\nx.db-wal")
	s.want(dir, "first")

	s.part(dir)
	live.must(s, transaction("ana", 1))
	s.bob.sql(dir, transaction("bob", 1))
	s.meet(s.ana, s.bob)
	s.want(dir, "ana first", "bob first")
	s.wantConflicts(dir, 1)
}

// openOverATurn lets the old connection's commit fail, but not be lost.
func openOverATurn(mode string) scene {
	return func(s *site, dir string) {
		s.ana.sql(dir, mode+schema)
		old := s.ana.keep(dir, transaction("first", 1))
		s.meet(s.ana, s.bob)
		s.bob.sql(dir, transaction("bob", 1))
		s.meet(s.bob, s.ana)
		_, err := old.do(transaction("old", 200))
		old.close()
		s.meet(s.ana, s.bob)
		s.ana.sql(dir, transaction("new", 1))
		s.meet(s.ana, s.bob)
		if held := s.look(dir); !slices.Equal(slices.Sorted(slices.Values(held["x.db"])), []string{"bob", "first", "new"}) ||
			slices.Contains(held.all(), "old") != (err == nil) {
			s.t.Fatalf("the old connection's commit gave %v, and the databases hold %q", err, held)
		}
	}
}

// A journal of the old connection's would be played back into the newer database.
func oldAndNewConnection(s *site, dir string) {
	s.ana.sql(dir, withJournal+schema)
	old := s.ana.keep(dir, transaction("first", 50))
	s.meet(s.ana, s.bob)
	s.bob.sql(dir, transaction("bob", 50))
	s.meet(s.bob, s.ana)
	fresh := s.ana.keep(dir, query)
	// It may be refused.
	_, _ = old.do("BEGIN; " + insert("old", 200))
	old.kill()
	fresh.must(s, transaction("new", 1))
	s.meet(s.ana, s.bob)
	s.want(dir, "bob first new")
}

// foldedOnBob leaves Bob with a database into which a SELECT has folded the log of Ana's live connection.
func foldedOnBob(s *site, dir string) (live *connection) {
	s.ana.sql(dir, withLog+schema)
	live = s.ana.keep(dir, transaction("first", 50))
	s.meet(s.ana, s.bob)
	s.bob.sql(dir, query)
	s.bob.sync()
	return live
}

func turnTakesBackFold(s *site, dir string) {
	live := foldedOnBob(s, dir)
	old := s.bob.keep(dir, query)
	live.must(s, transaction("ana", 1))
	s.meet(s.ana, s.bob)
	_, err := old.do(transaction("bob", 1))
	s.meet(s.bob, s.ana)
	if held := s.look(dir); slices.Contains(held.all(), "bob") != (err == nil) {
		s.t.Fatalf("the old connection's commit gave %v, and the databases hold %q", err, held)
	}
}

func unsyncedCommitKeepsFold(s *site, dir string) {
	live := foldedOnBob(s, dir)
	s.part(dir)
	old := s.bob.keep(dir, "PRAGMA synchronous = OFF; "+transaction("bob", 1))
	live.must(s, transaction("ana", 1))
	s.meet(s.ana, s.bob)
	old.close()
	s.meet(s.bob, s.ana)
	s.want(dir, "ana first", "bob first")
}

func readerOverATurn(s *site, dir string) {
	s.ana.sql(dir, withLog+schema)
	live := s.ana.keep(dir, transaction("first", 1))
	s.meet(s.ana, s.bob)
	reader := s.bob.keep(dir, query)
	live.must(s, transaction("ana", 1))
	s.meet(s.ana, s.bob)
	reader.close()
	s.meet(s.bob, s.ana)
	s.want(dir, "ana first")
}

// SQLite opens the log and the shared memory only for its first statement.
func readOnlyBeforeATurn(s *site, dir string) {
	s.ana.sql(dir, withLog+schema+transaction("first", 1))
	s.meet(s.ana, s.bob)
	reader, err := s.bob.start(dir+"/x.db", "-readonly")
	cfstest.Check(s.t, err)
	defer reader.kill()
	reader.must(s, "")
	s.ana.sql(dir, transaction("ana", 1))
	s.meet(s.ana, s.bob)
	// It may be refused.
	_, _ = reader.do(query)
	reader.close()
	s.meet(s.bob, s.ana)
	s.eve.wantOutput(dir, "ls", "x.db")
}

// SQLite would play the journal back into the older database.
func turnBringsJournal(s *site, dir string) {
	s.ana.sql(dir, withJournal+schema+transaction("first", 50))
	s.meet(s.ana, s.bob)
	old, err := os.OpenFile(s.ana.Path(dir+"/x.db"), os.O_RDWR, 0)
	cfstest.Check(s.t, err)
	defer func() { _ = old.Close() }()
	s.bob.keep(dir, "BEGIN; "+insert("bob", 200)).kill()
	s.meet(s.bob, s.ana)
	if _, err := os.ReadFile(s.ana.Path(dir + "/x.db-journal")); !errors.Is(err, syscall.EBUSY) {
		s.t.Fatalf("reading the newer journal gives %v", err)
	}
	s.ana.sql(dir, query)
	s.meet(s.ana, s.bob)
	s.want(dir, "first")
}

func twoNewDatabases(mode string) scene {
	return func(s *site, dir string) {
		s.part(dir)
		s.ana.sql(dir, mode+schema+transaction("ana", 1))
		s.bob.keep(dir, mode+schema+transaction("bob", 1))
		s.meet(s.ana, s.bob)
		s.want(dir, "ana", "bob")
		s.wantConflicts(dir, 1)
	}
}
