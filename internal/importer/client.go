package importer

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/gofrs/flock"
	"github.com/zeebo/blake3"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/seglog"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

// The keys in a client's notes.
const (
	keyFormat   = "F" // → notesFormat
	keyPosition = "P" // → a position of the volume that includes all that the notes describe
	tableNotes  = "M"
	notesFormat = "CaravanFS import notes 1"
)

// A Client imports into a volume of a running server. It keeps its notes on
// this machine, for each volume and folder apart.
type Client struct {
	Server   pb.VolumesClient
	Volume   string
	NotesDir string
	Progress func(Stats)
}

// Run is as Job.Run.
func (c Client) Run(ctx context.Context, folder string) (_ Stats, err error) {
	hello, err := c.Server.Hello(ctx, &pb.HelloRequest{Volume: c.Volume})
	if err != nil {
		return Stats{}, err
	} else if right := rpc.Right(hello.Right); right < rpc.MayWrite {
		return Stats{}, fmt.Errorf("%s may only %v the volume %q; ask its administrator for the right write", hello.User, right, c.Volume)
	}
	ctx = rpc.ForVolume(ctx, hello.Identity)
	if folder, err = filepath.Abs(folder); err == nil {
		folder, err = filepath.EvalSymlinks(folder)
	}
	if err = cmp.Or(err, os.MkdirAll(c.NotesDir, 0o700)); err != nil {
		return Stats{}, err
	}
	own, err := os.Stat(c.NotesDir)
	if err != nil {
		return Stats{}, err
	}
	name := blake3.Sum256(append(hello.Identity, folder...))
	dir := filepath.Join(c.NotesDir, fmt.Sprintf("%x", name[:16]))
	lock := flock.New(dir + ".lock")
	if locked, err := lock.TryLock(); err != nil {
		return Stats{}, err
	} else if !locked {
		return Stats{}, fmt.Errorf("%s: it is being imported already", folder)
	}
	defer func() { _ = lock.Unlock() }()
	notes, err := c.openNotes(ctx, dir)
	if err != nil {
		return Stats{}, err
	}
	defer func() { err = errors.Join(err, notes.Close()) }()
	target := &notedRemote{newRemote(ctx, c.Server, c.Volume, hello), notes}
	return Job{Volume: target, Store: notes, Prefix: []byte(tableNotes), Exclude: own, Progress: c.Progress}.Run(ctx, folder)
}

// openNotes starts afresh if the server has been restored to before the last
// import, since the notes would then pass over what it has lost.
func (c Client) openNotes(ctx context.Context, dir string) (*seglog.Log, error) {
	disk, err := seglog.Dir(filepath.Join(dir, "log"))
	if err != nil {
		return nil, err
	}
	notes, err := seglog.Open(disk, seglog.Options{IndexPath: filepath.Join(dir, "index.db")})
	if err != nil {
		return nil, fmt.Errorf("%s: %w", dir, err)
	}
	current, err := c.current(ctx, notes)
	if current {
		return notes, nil
	} else if err = errors.Join(err, notes.Close()); err != nil {
		return nil, err
	} else if err := os.RemoveAll(dir); err != nil {
		return nil, err
	}
	return c.openNotes(ctx, dir)
}

func (c Client) current(ctx context.Context, notes kv.Store) (bool, error) {
	format, err := notes.Get([]byte(keyFormat))
	if errors.Is(err, kv.ErrNotFound) {
		return true, nil
	} else if err != nil {
		return false, err
	} else if string(format) != notesFormat {
		return false, fmt.Errorf("the notes of the last import are in another format (%.40q); upgrade cfs", format)
	}
	packed, err := notes.Get([]byte(keyPosition))
	noted, errNoted := volume.DecodePosition(packed)
	if err = cmp.Or(err, errNoted); err != nil {
		return false, err
	}
	// This compares the position with the log's chain, which outlasts collection.
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	log, err := c.Server.Follow(ctx, &pb.FollowRequest{Volume: c.Volume, After: noted.Encode(), Paused: true})
	if err == nil {
		_, err = log.Recv()
	}
	switch status.Code(err) {
	case codes.OK, codes.Aborted:
		return true, nil
	case codes.OutOfRange:
		return false, nil
	}
	return false, err
}

// A notedRemote notes where each commit has brought the volume, before the import notes what it held.
type notedRemote struct {
	*remote
	notes kv.Store
}

func (r *notedRemote) Commit(ops []*volume.Op) error {
	if err := r.remote.Commit(ops); err != nil {
		return err
	}
	hello, err := r.server.Hello(r.ctx, &pb.HelloRequest{Volume: r.name})
	if err != nil {
		return err
	}
	var b kv.Batch
	b.Put([]byte(keyFormat), []byte(notesFormat))
	b.Put([]byte(keyPosition), hello.Head)
	return r.notes.Write(&b)
}
