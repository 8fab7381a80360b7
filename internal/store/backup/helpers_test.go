package backup

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/test/bufconn"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

var (
	owner   = ed25519.PublicKey(bytes.Repeat([]byte{1}, ed25519.PublicKeySize))
	lastKey = []byte("F")
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newStore(t *testing.T) *seglog.Log {
	store, err := seglog.Open(faultdisk.New(1), seglog.Options{SegmentSize: 16 << 10})
	must(t, err)
	t.Cleanup(func() { _ = store.Close() })
	return store
}

// A site is a store, served for backups, and their folder. Its blobs' keys are "b" and a ref.
type site struct {
	pb.UnimplementedUpkeepServer
	t      *testing.T
	store  *seglog.Log
	client pb.UpkeepClient
	dir    string
	random *rand.ChaCha8
	// late is listed after the store's records, as golden copies are.
	late []Record
}

func newSite(t *testing.T) *site {
	s := &site{t: t, store: newStore(t), dir: filepath.Join(t.TempDir(), "backups"), random: rand.NewChaCha8([32]byte{})}
	listener, server := bufconn.Listen(1<<20), grpc.NewServer(grpc.WaitForHandlers(true))
	pb.RegisterUpkeepServer(server, s)
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(server.Stop)
	conn, err := grpc.NewClient("passthrough:///site", grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) { return listener.DialContext(ctx) }))
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	s.client = pb.NewUpkeepClient(conn)
	s.write(kv.Change{Action: kv.Put, Key: lastKey, Value: []byte("format")})
	return s
}

func (s *site) Backup(stream pb.Upkeep_BackupServer) error {
	if _, err := stream.Recv(); err != nil {
		return err
	}
	listing, err := NewListing(filepath.Dir(s.dir))
	if err != nil {
		return err
	}
	defer listing.Close()
	if err := s.store.Dump(func(c kv.Change) error {
		r := Record{Key: c.Key, Value: c.Value}
		if c.Action == kv.PutBlob {
			r.Block = blockOf(c.Key)
		}
		return listing.Add(r)
	}); err != nil {
		return err
	}
	err = listing.Flush()
	for _, r := range s.late {
		err = errors.Join(err, listing.Add(r))
	}
	if err != nil {
		return err
	}
	return listing.Serve(stream, func(key []byte) (string, content.Ref, check.Reader) {
		return string(key[:1]), blockOf(key), func(refs []content.Ref) (got []kv.Got) {
			for _, ref := range refs {
				value, err := s.store.Get(ref.AppendKey([]byte{key[0]}))
				got = append(got, kv.Got{Value: value, Err: err})
			}
			return got
		}
	})
}

func blockOf(key []byte) content.Ref {
	ref, _ := content.ParseKey(key[1:])
	return ref
}

func (s *site) write(changes ...kv.Change) { must(s.t, s.store.Write(&kv.Batch{Changes: changes})) }

func (s *site) noise(size int) []byte {
	data := make([]byte, size)
	_, _ = s.random.Read(data)
	return data
}

func (s *site) addBlobs(count, size int) (keys [][]byte) {
	for range count {
		block := s.noise(size)
		keys = append(keys, content.ChunkRef(block).AppendKey([]byte("b")))
		s.write(kv.Change{Action: kv.PutBlob, Key: keys[len(keys)-1], Value: block})
	}
	return keys
}

func (s *site) addRecords(from, count int) {
	var changes []kv.Change
	for i := range count {
		changes = append(changes, kv.Change{Action: kv.Put, Key: fmt.Appendf(nil, "r%06d", from+i), Value: s.noise(i % 40)})
	}
	s.write(changes...)
}

func (s *site) use(work func(*Folder)) {
	s.t.Helper()
	f, err := OpenFor(s.dir, owner)
	must(s.t, err)
	defer func() { must(s.t, f.Close()) }()
	work(f)
}

func (s *site) take() (result Result) {
	s.t.Helper()
	s.use(func(f *Folder) {
		var err error
		result, err = f.Take(s.t.Context(), s.client, 0, func(Result) {})
		must(s.t, err)
	})
	return result
}

func (s *site) restore(ctx context.Context, number int, into kv.Store, progress func(Restored)) (Restored, error) {
	f, err := Open(s.dir, false)
	if err != nil {
		return Restored{}, err
	}
	defer func() { must(s.t, f.Close()) }()
	b, err := f.Backup(number)
	if err != nil {
		return Restored{}, err
	}
	return f.Restore(ctx, b, Target{Store: into, Last: lastKey}, progress)
}

// expect fails unless a backup restores to exactly these contents.
func (s *site) expect(number int, want map[string]string) {
	s.t.Helper()
	into := newStore(s.t)
	_, err := s.restore(s.t.Context(), number, into, func(Restored) {})
	must(s.t, err)
	if got := contents(s.t, into); !maps.Equal(got, want) {
		s.t.Fatalf("backup %d restores to %d keys that are not the %d wanted", number, len(got), len(want))
	}
}

func (s *site) check(repair bool) (findings []check.Finding) {
	s.t.Helper()
	f, err := Open(s.dir, repair)
	must(s.t, err)
	defer func() { must(s.t, f.Close()) }()
	must(s.t, f.Check(s.t.Context(), repair, check.NewTally(func(e check.Event) error {
		if e.Finding != nil {
			findings = append(findings, *e.Finding)
		}
		return nil
	})))
	return findings
}

// contents gives each key's action and value.
func contents(t *testing.T, store *seglog.Log) map[string]string {
	all := map[string]string{}
	must(t, store.Dump(func(c kv.Change) error {
		all[string(c.Key)] = fmt.Sprint(c.Action)
		return nil
	}))
	for key := range all {
		value, err := store.Get([]byte(key))
		must(t, err)
		all[key] += string(value)
	}
	return all
}

func (s *site) files(pattern string) (paths []string, size int64) {
	paths, err := filepath.Glob(filepath.Join(s.dir, pattern))
	must(s.t, err)
	for _, path := range paths {
		info, err := os.Stat(path)
		must(s.t, err)
		size += info.Size()
	}
	return paths, size
}
