// Package supply gets files' content for programs, reads ahead of them, and notes what it could not get.
package supply

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sys/wake"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A Supply is safe for concurrent use.
type Supply struct {
	View    *view.View
	Author  *outbox.Author
	Cache   *cache.Cache
	Lister  *names.Lister
	Fetcher *fetch.Fetcher
	Sources *lookaside.Set
	Meter   *transport.Meter
	Link    *remote.Link
	// Window is the most to read ahead by, and WholeFile the largest file to complete.
	Window, WholeFile int64
	// Follows reports whether content that another host keeps is on its way to the home, as the default policy has it.
	Follows func() bool

	waitedInVain atomic.Pointer[time.Time]

	mu     sync.Mutex
	misses []api.Miss
}

// Missed passes err on, and notes it if it is a miss of a node, or of a name in one.
func (s *Supply) Missed(n *volume.Node, name string, err error) error {
	return s.missedAt("", n, name, err)
}

func (s *Supply) missedAt(host string, n *volume.Node, name string, err error) error {
	const kept = 20
	if !errors.Is(err, remote.ErrOffline) {
		return err
	}
	dir, _ := s.View.Path(n)
	miss := api.Miss{Path: path.Join(".", dir, name), Time: time.Now(), Host: host}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.misses = slices.DeleteFunc(s.misses, func(old api.Miss) bool { return old.Path == miss.Path })
	s.misses = append(s.misses[max(0, len(s.misses)-kept+1):], miss)
	return err
}

// Misses returns the latest.
func (s *Supply) Misses() []api.Miss {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]api.Miss{}, s.misses...)
}

// DescribeAll says what sources and deltas need to know of some files.
func (s *Supply) DescribeAll(ctx context.Context, nodes []*volume.Node) []*fetch.File {
	if s.Sources.NeedsSHA1() {
		// Without the sums those sources are passed over, which is only slower.
		nodes, _ = s.Lister.AddSHA1s(ctx, nodes)
	}
	withPaths := s.Sources.Active()
	files := make([]*fetch.File, len(nodes))
	s.View.Read(func(tx *view.Tx) {
		for i, n := range nodes {
			files[i] = &fetch.File{Node: n.ID, Content: n.Content, SHA1: n.SHA1, Older: tx.Mirror().Older(n.ID)}
			if withPaths {
				files[i].Path, _ = tx.Path(n)
			}
			if steps := strings.SplitN(files[i].Path, "/", 3); n.ID.ReadOnly() && len(steps) == 3 {
				// A device has a snapshot's file where the volume does.
				files[i].Path = steps[2]
			}
		}
	})
	return files
}

// Soon starts to fetch the first bytes of files that a program is about to read.
func (s *Supply) Soon(ctx context.Context, nodes []*volume.Node, bytes int64) {
	if s.Sources.NeedsSHA1() {
		// The sum of a cached file is not worth asking for.
		nodes = slices.DeleteFunc(slices.Clone(nodes), func(n *volume.Node) bool { return s.Cache.HasAll(n.Content) })
	}
	for _, file := range s.DescribeAll(ctx, nodes) {
		s.Fetcher.Ahead(file, 0, bytes, fetch.Soon)
	}
}

// A File is one version of a file, described only if it must be fetched.
type File struct {
	*Supply
	node      *volume.Node
	Content   content.Ref
	described *fetch.File
}

// Open returns a version of a node, and fetches nothing yet.
func (s *Supply) Open(n *volume.Node, version content.Ref) *File {
	return &File{Supply: s, node: n, Content: version}
}

// Describe is DescribeAll for this version.
func (f *File) Describe(ctx context.Context) *fetch.File {
	if f.described == nil {
		f.described = f.DescribeAll(ctx, []*volume.Node{f.node})[0]
		f.described.Content = f.Content
	}
	return f.described
}

// Loader returns Load for the length of a call.
func (f *File) Loader(ctx context.Context) content.Loader {
	return func(p content.Piece) ([]byte, error) { return f.Load(ctx, p) }
}

// Load returns one of the file's blocks, verified.
func (f *File) Load(ctx context.Context, p content.Piece) ([]byte, error) {
	if block, err := f.Cache.Get(p); err == nil {
		return block, nil
	}
	block, err := f.Fetcher.Get(ctx, f.Describe(ctx), p)
	if errors.Is(err, fetch.ErrLost) || errors.Is(err, remote.ErrOffline) {
		if host := f.holder(ctx, errors.Is(err, fetch.ErrLost)); host != "" {
			if errors.Is(err, fetch.ErrLost) && f.Follows() {
				if block = f.awaitUpload(ctx, p); block != nil {
					return block, nil
				}
			}
			return nil, f.missedAt(host, f.node, "", remote.KeptBy(host))
		}
	}
	if errors.Is(err, fetch.ErrLost) {
		// A host may have given the home its golden copy since that was asked.
		block, err = f.Fetcher.Get(ctx, f.Describe(ctx), p)
	}
	return block, f.Missed(f.node, "", err)
}

// awaitUpload gives another host a moment to send a file whose name has gone ahead. It returns nil if that
// is not enough, and then waits for no file for a while, so that a search of many is not held up by each.
func (f *File) awaitUpload(ctx context.Context, p content.Piece) []byte {
	const patience, pause = 10 * time.Second, 250 * time.Millisecond
	if last := f.waitedInVain.Load(); last != nil && time.Since(*last) < 3*patience {
		return nil
	}
	for start := time.Now(); time.Since(start) < patience; {
		if !wake.Sleep(ctx, pause) {
			return nil
		}
		if block, err := f.Fetcher.Get(ctx, f.Describe(ctx), p); !errors.Is(err, fetch.ErrLost) {
			return block
		}
	}
	f.waitedInVain.Store(new(time.Now()))
	return nil
}

// holder names another host that has the content, if the home lacks it.
func (f *File) holder(ctx context.Context, askHome bool) (host string) {
	files := []content.Ref{f.Content}
	for _, e := range f.View.Outbox.About(f.node.ID) {
		for _, op := range e.Op().Steps() {
			if !op.WritesContent() {
				continue
			}
			// An edit has only what it changed.
			if files = append(files, op.Base.Content); !f.Author.Wrote(e.Op().ID) {
				host = e.Op().Host
			}
		}
	}
	if host == "" && askHome {
		_ = f.Link.DoKeepers(ctx, func(k *remote.Keepers) error {
			_, keepers, err := k.Locate(ctx, files)
			for _, keeper := range keepers {
				if host == "" || !keeper.Lost {
					host = keeper.Name
				}
			}
			return err
		})
	}
	return host
}
