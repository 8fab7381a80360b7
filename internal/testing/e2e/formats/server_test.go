package formats

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/minio/minio-go/v7"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
	"github.com/caravanfs/caravanfs/internal/testing/services"
)

// forEver keeps a sample's history however old it gets.
var forEver = []string{"--keep-history", "36500d", "--gc-every", "0"}

// populate leaves something of each kind in a server's store, and its keys in the sample.
func (s sample) populate(server *cfstest.Server) {
	s.keep(server.Key, "admin.key")
	m := s.Mount(server, rig.MountOptions{Name: "desk"})
	m.Shell(furnish + "; echo first >draft")
	m.Run("snapshot", "create", "before")
	s.noteTree("before.txt", m.Dir)
	m.Shell("echo collected >draft")
	m.Sync()
	m.Shell("echo 100001 >>src/deep/figures; mv src/note src/moved; rm pipe; echo second >draft")
	m.Sync()
	server.Run("gc", "--keep", "0")
	s.note("sequence.txt", fmt.Sprint(m.Status().Sequence))

	other := s.Mount(server, rig.MountOptions{Name: "laptop"})
	other.Shell("cat draft")
	other.Run("disconnect")
	other.Shell("echo mine >draft")
	m.Shell("echo theirs >draft")
	m.Sync()
	other.Run("reconnect")
	other.Sync()
	m.Sync()
	s.noteTree("main.txt", m.Dir)

	server.Run("volume", "create", "photos", "--quota", "5G")
	server.Run("volume", "policy", "photos", "mobile")
	server.Run("snapshot", "schedule", "set", "photos", "yearly", "--every", "365d", "--keep", "100")
	for _, user := range []string{"bob", "eve"} {
		server.Run("user", "add", user, "--out", s.path(user+".key"))
		server.Run("acl", "set", "main", user, "read")
	}
	server.Run("user", "revoke", "eve")
	m.Stop()
	other.Stop()
}

func (s sample) wantPopulated(server *cfstest.Server) {
	server.Run("check")
	m := s.Mount(server, rig.MountOptions{Key: s.path("bob.key")})
	s.wantTree("main.txt", m.Dir)
	s.wantTree("before.txt", m.Path(".snapshots/before"))
	s.wantWords(m.Run("conflicts"), "draft", "laptop")
	s.wantWords(m.Shell("cat .snapshots/@"+s.noted("sequence.txt")+"/draft"), "second")
	s.wantWords(m.Run("status", "--json"), `"right":"read"`)
	s.wantWords(server.Run("volume", "list", "--json"), `"name":"photos","quota":5000000000`)
	s.wantWords(server.Run("volume", "policy", "photos"), "mobile")
	s.wantWords(server.Run("snapshot", "schedule", "list", "photos"), "yearly")
	_, err := s.user.Cfs("login", server.Addr, "--key", s.path("eve.key"))
	s.wantWords(cfstest.Failure(s.t, err).Stderr, "revoked")

	writer := s.Mount(server, rig.MountOptions{})
	writer.Run("repair", writer.Path("draft"), "--keep", "other")
	writer.Sync()
	server.Run("gc", "--keep", "0")
	server.Run("check")
}

// resumeBob is for a server that has gone back in time.
func (s sample) resumeBob(server *cfstest.Server) {
	_, err := s.user.Cfs("login", server.Addr, "--key", s.path("bob.key"))
	s.wantWords(cfstest.Failure(s.t, err).Stderr, "suspended")
	server.Run("user", "resume", "bob")
}

func TestServerDataAndKeysOpenWhole(t *testing.T) {
	hold(t, "server", func(s sample) {
		server := s.serve("data", "data/admin.key", forEver...)
		s.populate(server)
		server.Stop()
	}, func(s sample) {
		s.run("cfs", "check", "--data", "data")
		s.wantPopulated(s.serve("data", "admin.key"))
	})
}

func TestBackupRestoresWhole(t *testing.T) {
	hold(t, "backup", func(s sample) {
		server := s.Serve(forEver...)
		server.Run("backup", s.path("backups"))
		s.populate(server)
		server.Run("backup", s.path("backups"))
	}, func(s sample) {
		s.run("cfs", "check", "backups")
		s.run("cfs", "restore", "backups", "--data", "data")
		s.run("cfs", "restore", "backups", "--files", "main@before/draft", "--to", "found")
		s.wantWords(s.shell("cat found/draft"), "first")
		server := s.serve("data", "admin.key")
		s.resumeBob(server)
		s.wantPopulated(server)
		s.wantWords(server.Run("backup", s.path("backups")), "backup 3")
	})
}

func TestPostgreSQLAndS3OpenWhole(t *testing.T) {
	hold(t, "shared", func(s sample) {
		store := s.Services().NewStore()
		server := s.ServeOn(store, forEver...)
		s.populate(server)
		server.Stop()
		s.run(store.Postgres.Program("pg_dump"), "--no-owner", "--file", "dump.sql", store.Meta)
		objects, err := store.Objects()
		cfstest.Check(s.t, err)
		for name := range objects {
			cfstest.Check(s.t, store.S3.Client.FGetObject(s.t.Context(), store.Bucket, name, s.path("bucket/"+name), minio.GetObjectOptions{}))
		}
	}, func(s sample) {
		store := s.Services().NewStore()
		s.run(store.Postgres.Program("psql"), "--set", "ON_ERROR_STOP=1", "--file", "dump.sql", store.Meta)
		for _, name := range strings.Fields(s.shell("find bucket -type f -printf '%P '")) {
			_, err := store.S3.Client.FPutObject(s.t.Context(), store.Bucket, name, s.path("bucket/"+name), minio.PutObjectOptions{})
			cfstest.Check(s.t, err)
		}
		store.Key = s.path("admin.key")
		server := s.ServeOn(store)
		// A database from a dump may not collect until it is declared the only one.
		_, err := server.Server.Run("gc")
		_, statement, _ := strings.Cut(cfstest.Failure(s.t, err).Stderr, "update ")
		cfstest.Check(s.t, store.Postgres.Exec(store.Meta, "update "+statement))
		s.wantPopulated(server)
	})
}

func TestGeoplexRecoversASiteFromTheOthers(t *testing.T) {
	names := []string{"oslo", "lima", "pune"}
	start := func(s sample, name, address string) *cfstest.Server {
		server := s.NewServer()
		server.Addr, server.Data, server.Key = address, s.path(name), s.path(name+"/admin.key")
		server.Start(append(forEver, "--geoplex", s.path(name+".geoplex"))...)
		return server
	}
	freeAddresses := func(s sample) (addresses []string) {
		for range names {
			address, err := services.FreeAddr()
			cfstest.Check(s.t, err)
			addresses = append(addresses, address)
		}
		return addresses
	}
	hold(t, "geoplex", func(s sample) {
		at := freeAddresses(s)
		s.note("addresses.txt", strings.Join(at, " "))
		s.run("cfs", "geoplex", "init", "--checksums", "1", "--out", ".", "oslo="+at[0], "lima="+at[1], "pune="+at[2])
		sites := []*cfstest.Server{start(s, "oslo", at[0]), start(s, "lima", at[1]), start(s, "pune", at[2])}
		s.populate(sites[0])
		for _, site := range sites {
			site.Run("geoplex", "status", "--wait")
		}
		for _, site := range sites {
			site.Stop()
		}
	}, func(s sample) {
		at := freeAddresses(s)
		var moves []string
		for i, old := range strings.Fields(s.noted("addresses.txt")) {
			moves = append(moves, old, at[i])
		}
		for _, name := range names {
			s.note(name+".geoplex", strings.NewReplacer(moves...).Replace(s.noted(name+".geoplex")))
		}
		start(s, "lima", at[1])
		start(s, "pune", at[2])
		oslo := start(s, "oslo", at[0])
		if out := oslo.Run("geoplex", "scrub"); strings.Count(out, ": 0 damaged") != 2 {
			s.t.Error(out)
		}
		oslo.Stop()
		cfstest.Check(s.t, os.RemoveAll(oslo.Data))
		s.run("cfs", "geoplex", "recover", "--geoplex", "oslo.geoplex", "--data", filepath.Base(oslo.Data))
		oslo.Key = s.path("admin.key")
		oslo.Start()
		s.resumeBob(oslo)
		// A recovery suspends users only once.
		oslo.Stop()
		oslo.Start()
		s.wantPopulated(oslo)
	})
}
