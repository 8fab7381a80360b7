package server

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// restore makes a new store from a folder of backups, and returns where it is.
func (a *archive) restore(backups string, number int, o Options) (dir string, r backup.Restored) {
	a.Helper()
	dir = a.TempDir()
	r, err := Restore(a.Context(), backups, number, dir, o, func(backup.Restored) {})
	must(a.T, err)
	return dir, r
}

// serveRestored is the same team on another store, with the same administrator's key.
func (a *archive) serveRestored(dir string) *team {
	must(a.T, a.dialer.Key.Save(filepath.Join(dir, "admin.key")))
	s, err := Open(dir, Options{})
	must(a.T, err)
	m := &team{T: a.T, server: s, dialer: listen(a.T, s)}
	m.admin = connect(a.T, m.dialer)
	m.accounts = pb.NewAccountsClient(m.admin)
	return m
}

func (m *team) wantEntry(what string, key *rpc.Key, want codes.Code) {
	m.Helper()
	_, err := pb.NewVolumesClient(m.connect(key)).Hello(m.Context(), &pb.HelloRequest{Volume: DefaultVolume})
	m.wantCode(what, err, want)
}

func (m *team) addAdministrator(name string) *rpc.Key {
	key := m.newKey()
	m.done(m.accounts.AddUser(m.Context(), &pb.AddUserRequest{User: name, Key: key.Public(), Administrator: true}))
	return key
}

// rot damages a folder's copy of a block that does not compress.
func (a *archive) rot(backups, block string) {
	packs, _ := filepath.Glob(filepath.Join(backups, "packs", "*"))
	for _, path := range packs {
		data, err := os.ReadFile(path)
		must(a.T, err)
		if at := bytes.Index(data, []byte(block)); at >= 0 {
			data[at]++
			must(a.T, os.WriteFile(path, data, 0o600))
			return
		}
	}
	a.Fatalf("no pack has %q", block)
}

// keepOnLaptop makes a file whose content is only on a host.
func (a *archive) keepOnLaptop(name string) {
	ref := content.ChunkRef([]byte("a golden copy"))
	must(a.T, a.volume.Custody.SetPolicy(volume.Stationary))
	laptop := volume.Keeper{ID: 1, Name: "laptop"}
	_, _, err := a.volume.Custody.CommitKept([]*volume.Op{creation(name, ref)}, laptop, []content.Ref{ref})
	must(a.T, err)
}

func pathsOf(findings []check.Finding) (paths []string) {
	for _, f := range findings {
		paths = append(paths, f.Path)
	}
	return slices.Sorted(slices.Values(paths))
}

func TestUsersStayOutOfARestoredServerUntilTheyAreResumed(t *testing.T) {
	a := newArchive(t)
	ana, bob := a.add("ana", DefaultVolume, access.MayWrite), a.add("bob", DefaultVolume, access.MayAdminister)
	deputy, backups := a.addAdministrator("deputy"), t.TempDir()
	a.backUp(backups, 0)

	dir, r := a.restore(backups, 0, Options{})
	if got := fmt.Sprint(r.Suspended, r.Administrators); got != "[ana bob] [admin deputy]" {
		t.Errorf("suspended, and let in: %s", got)
	}
	m := a.serveRestored(dir)
	m.wantEntry("ana", ana, codes.PermissionDenied)
	m.wantEntry("an administrator", deputy, codes.OK)
	_, err := pb.NewAccountsClient(m.connect(bob)).RotateKey(t.Context(), &pb.RotateKeyRequest{Key: m.newPublic()})
	m.wantCode("a new key for a suspended user", err, codes.PermissionDenied)
	_, err = m.accounts.ResumeUsers(t.Context(), &pb.ResumeUsersRequest{Users: []string{"bob", "misspelt"}})
	m.wantCode("resuming an unknown user", err, codes.NotFound)
	m.done(m.accounts.ResumeUsers(t.Context(), &pb.ResumeUsersRequest{Users: []string{"ana"}}))
	m.wantEntry("ana, resumed", ana, codes.OK)
	m.wantEntry("bob", bob, codes.PermissionDenied)

	must(t, m.server.SuspendUsers())
	m.wantEntry("another administrator", deputy, codes.PermissionDenied)
	_, err = m.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: firstUser})
	m.wantCode("revoking the last one who could resume", err, codes.FailedPrecondition)

	dir, _ = a.restore(backups, 0, Options{TrustUsers: true})
	a.serveRestored(dir).wantEntry("bob, trusted", bob, codes.OK)
}

func TestRestoreOfAnOlderBackupKeepsTheRevocationsInANewerOne(t *testing.T) {
	a := newArchive(t)
	bob, stolen := a.add("bob", DefaultVolume, access.MayWrite), a.add("ana", DefaultVolume, access.MayWrite)
	dismissed, replaced, successor := a.addAdministrator("dismissed"), a.addAdministrator("deputy"), a.newKey()
	backups := t.TempDir()
	a.backUp(backups, 0)
	for _, user := range []string{"bob", "dismissed"} {
		a.done(a.accounts.RevokeUser(t.Context(), &pb.RevokeUserRequest{User: user}))
	}
	a.done(a.accounts.RotateKey(t.Context(), &pb.RotateKeyRequest{User: "ana", Key: a.newPublic()}))
	a.done(a.accounts.RotateKey(t.Context(), &pb.RotateKeyRequest{User: "deputy", Key: successor.Public()}))
	a.backUp(backups, 0)

	dir, _ := a.restore(backups, 1, Options{TrustUsers: true})
	m := a.serveRestored(dir)
	for name, key := range map[string]*rpc.Key{"bob": bob, "ana": stolen, "dismissed": dismissed, "deputy": replaced} {
		m.wantEntry(name, key, codes.Unauthenticated)
	}
	m.wantEntry("the deputy's new key", successor, codes.OK)
}

func TestRestoreNamesTheFilesThatADamagedFolderCosts(t *testing.T) {
	a := newArchive(t)
	backups := t.TempDir()
	a.backUp(backups, 0)
	if _, r := a.restore(backups, 0, Options{}); len(r.Lost) > 0 {
		t.Fatalf("from a sound folder: %v", r.Lost)
	}
	a.rot(backups, "a small file")
	a.rot(backups, "the end of sparse")
	if _, r := a.restore(backups, 0, Options{}); !slices.Equal(pathsOf(r.Lost), []string{"small", "sparse", "twin"}) {
		t.Errorf("got %v", r.Lost)
	}
}

func TestRestorePrefersACompleteBackupAndNamesWhatOnlyAHostHas(t *testing.T) {
	a := newArchive(t)
	backups := t.TempDir()
	a.backUp(backups, 0)
	a.keepOnLaptop("kept")
	a.backUp(backups, 0)
	_, r := a.restore(backups, 0, Options{})
	if r.Number != 1 || !slices.Equal(r.PassedOver, []int{2}) || len(r.Lost) > 0 {
		t.Errorf("by default: %+v", r)
	}
	if _, r := a.restore(backups, 1, Options{}); len(r.PassedOver) > 0 {
		t.Errorf("by its number: %+v", r)
	}
	want := []check.Finding{{Volume: DefaultVolume, Path: "kept", Problem: "its content is only on laptop"}}
	if _, r := a.restore(backups, 2, Options{}); !slices.Equal(r.Lost, want) {
		t.Errorf("the incomplete one: %+v", r.Lost)
	}

	// The backup is complete without a host that has been given up, but its history is not.
	must(t, a.volume.Custody.GiveUp(1, volume.Author{User: "admin"}, false, func(volume.Reversion) error { return nil }))
	a.backUp(backups, 0)
	if _, r := a.restore(backups, 0, Options{}); r.Number != 3 || len(r.Lost) != 1 || r.Lost[0].Version == 0 {
		t.Errorf("with the host given up: %+v", r)
	}
}
