package importer

import (
	"bytes"
	"context"
	"os"
	"sync"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/remote"
)

// batchBytes is how much content a remote volume gathers for one call.
const batchBytes = 16 << 20

// Remote imports a folder into a volume of a running server. If it is interrupted, the next import completes it.
func Remote(ctx context.Context, client *remote.Client, folder string, o Options) (Result, error) {
	if err := client.Require(access.MayWrite); err != nil {
		return Result{}, err
	}
	if err := os.MkdirAll(o.NotesDir, 0o700); err != nil {
		return Result{}, err
	}
	v := &remoteVolume{ctx: ctx, client: client, gathered: map[content.Ref]bool{}}
	return Job{Options: o, Volume: v, Archive: archive{client}}.run(ctx, folder)
}

// A remoteVolume gathers blocks, so that few round trips tell which of them the server lacks.
type remoteVolume struct {
	ctx    context.Context
	client *remote.Client

	mu       sync.Mutex
	blocks   []remote.Upload
	gathered map[content.Ref]bool
	size     int
	// failed sticks, since blocks that Put had taken are gone with it.
	failed error
}

func (r *remoteVolume) Identity() []byte { return r.client.Identity }

func (r *remoteVolume) Passed(p volume.Position) (bool, error) { return r.client.Passed(r.ctx, p) }

func (r *remoteVolume) Lookup(at volume.Link) (*volume.Node, error) {
	return r.client.Lookup(r.ctx, at)
}

// SetSHA1 leaves it to the server, which believes no client.
func (r *remoteVolume) SetSHA1(content.Ref, content.SHA1) error { return nil }

func (r *remoteVolume) Put(b remote.Upload) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.failed != nil || b.Ref.IsHole() || r.gathered[b.Ref] {
		return r.failed
	}
	b.Data = bytes.Clone(b.Data)
	r.blocks, r.gathered[b.Ref], r.size = append(r.blocks, b), true, r.size+len(b.Data)
	if r.size >= batchBytes || len(r.blocks) == blockstream.MaxWants {
		r.flush()
	}
	return r.failed
}

func (r *remoteVolume) flush() {
	if len(r.blocks) > 0 {
		r.failed = r.client.Store(r.ctx, r.blocks)
	}
	r.blocks, r.size = nil, 0
	clear(r.gathered)
}

func (r *remoteVolume) Commit(ops []*volume.Op) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.flush()
	if r.failed != nil {
		return r.failed
	}
	return r.client.Commit(r.ctx, ops)
}
