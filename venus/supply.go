package venus

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/venus/internal/cache"
	"github.com/caravanfs/caravanfs/venus/internal/fetch"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// A supply gets files' content for the tree, and notes what it could not get.
type supply struct {
	view    *view.View
	cache   *cache.Cache
	lister  *names.Lister
	fetcher *fetch.Fetcher
	sources *lookaside.Set
	meter   *transport.Meter
	link    *remote.Link
	// own reports whether an operation began on this host.
	own func(volume.ID) bool
	// window is the most to read ahead by, and wholeFile the largest file to complete.
	window, wholeFile int64

	mu     sync.Mutex
	misses []Miss
}

// A Miss is something that was wanted while the server, or the host that has it, was out of reach.
type Miss struct {
	Path string    `json:"path"`
	Time time.Time `json:"time"`
	// Host has the content, if the server does not.
	Host string `json:"host,omitempty"`
}

// missed passes err on, and notes it if it is a miss of a node, or of a name in one.
func (s *supply) missed(n *volume.Node, name string, err error) error {
	return s.missedAt("", n, name, err)
}

func (s *supply) missedAt(host string, n *volume.Node, name string, err error) error {
	const kept = 20
	if !errors.Is(err, ErrOffline) {
		return err
	}
	s.view.Lock()
	dir, _ := s.view.Path(n)
	s.view.Unlock()
	miss := Miss{path.Join(".", dir, name), time.Now(), host}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.misses = slices.DeleteFunc(s.misses, func(old Miss) bool { return old.Path == miss.Path })
	s.misses = append(s.misses[max(0, len(s.misses)-kept+1):], miss)
	return err
}

func (s *supply) recentMisses() []Miss {
	s.mu.Lock()
	defer s.mu.Unlock()
	return append([]Miss{}, s.misses...)
}

// describeAll says what sources and deltas need to know of some files.
func (s *supply) describeAll(ctx context.Context, nodes []*volume.Node) []*fetch.File {
	if s.sources.NeedsSHA1() {
		// Without the sums those sources are passed over, which is only slower.
		nodes, _ = s.lister.AddSHA1s(ctx, nodes)
	}
	withPaths := s.sources.Active()
	files := make([]*fetch.File, len(nodes))
	s.view.Lock()
	defer s.view.Unlock()
	for i, n := range nodes {
		files[i] = &fetch.File{Content: n.Content, SHA1: n.SHA1, Older: s.view.Mirror().Older(n.ID)}
		if withPaths {
			files[i].Path, _ = s.view.Path(n)
		}
		if steps := strings.SplitN(files[i].Path, "/", 3); n.ID.ReadOnly() && len(steps) == 3 {
			// A device has a snapshot's file where the volume does.
			files[i].Path = steps[2]
		}
	}
	return files
}

// soon starts to fetch the first bytes of files that a program is about to read.
func (s *supply) soon(ctx context.Context, nodes []*volume.Node, bytes int64) {
	if s.sources.NeedsSHA1() {
		// The sum of a cached file is not worth asking for.
		nodes = slices.DeleteFunc(slices.Clone(nodes), func(n *volume.Node) bool { return s.cache.HasAll(n.Content) })
	}
	for _, file := range s.describeAll(ctx, nodes) {
		s.fetcher.Ahead(file, 0, bytes, fetch.Soon)
	}
}

// reach is how far to read ahead within a file: a few seconds of the link, or
// all that is allowed when a source may be supplying it.
func (s *supply) reach() int64 {
	if s.sources.Active() {
		return s.window
	}
	return min(s.window, max(2*content.ChunkSize, fetch.Squeeze*s.meter.Estimate().In(time.Second)))
}

// A suppliedFile is one version of a file, described only if it must be fetched.
type suppliedFile struct {
	*supply
	node      *volume.Node
	content   content.Ref
	described *fetch.File
}

func (s *supply) open(n *volume.Node, version content.Ref) *suppliedFile {
	return &suppliedFile{supply: s, node: n, content: version}
}

func (f *suppliedFile) describe(ctx context.Context) *fetch.File {
	if f.described == nil {
		f.described = f.describeAll(ctx, []*volume.Node{f.node})[0]
		f.described.Content = f.content
	}
	return f.described
}

func (f *suppliedFile) load(ctx context.Context, p content.Piece) ([]byte, error) {
	if block, err := f.cache.Get(p); err == nil {
		return block, nil
	}
	block, err := f.fetcher.Get(ctx, f.describe(ctx), p)
	if errors.Is(err, fetch.ErrLost) || errors.Is(err, ErrOffline) {
		if host := f.holder(ctx, errors.Is(err, fetch.ErrLost)); host != "" {
			return nil, f.missedAt(host, f.node, "", remote.KeptBy(host))
		}
	}
	if errors.Is(err, fetch.ErrLost) {
		// A host may have given the home its golden copy since that was asked.
		block, err = f.fetcher.Get(ctx, f.describe(ctx), p)
	}
	return block, f.missed(f.node, "", err)
}

// holder names another host that has the content, if the home lacks it.
func (f *suppliedFile) holder(ctx context.Context, askHome bool) (host string) {
	files := []content.Ref{f.content}
	f.view.Lock()
	for _, e := range f.view.Queue().About(f.node.ID) {
		for _, op := range e.Op.Steps() {
			if !op.WritesContent() {
				continue
			}
			// An edit has only what it changed.
			if files = append(files, op.Base.Content); !f.own(e.Op.ID) {
				host = e.Op.Host
			}
		}
	}
	f.view.Unlock()
	if host == "" && askHome {
		_ = f.link.DoKeepers(ctx, func(k *remote.Keepers) error {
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

// readAhead fetches a range of a large file ahead of its reader, and on the
// first read the whole of it at leisure, so that it is there offline.
func (f *suppliedFile) readAhead(ctx context.Context, r reading, from, until int64, first bool) {
	if !f.content.IsRecipe() {
		return
	}
	if from < until {
		f.fetcher.Ahead(f.describe(ctx), from, until, fetch.Soon)
	}
	if first && f.content.Size <= f.wholeFile {
		f.fetcher.Ahead(f.describe(ctx), 0, f.content.Size, fetch.Idle)
	}
	for at := (r.offset + content.ChunkSize - 1) &^ (content.ChunkSize - 1); at < min(r.offset+r.length, f.content.Size); at += content.ChunkSize {
		if chunk, err := content.Locate(f.content, at, f.cache.Get); err == nil {
			f.cache.Touch(chunk.Ref)
		}
	}
}

// A readAhead follows the reads of one open file.
type readAhead struct {
	started bool
	// The reader has gone in order from start to next, and blocks are asked for up to asked.
	start, next, asked int64
}

// advance returns the range to ask for after a read, and whether it is the first.
func (a *readAhead) advance(r reading, reach int64) (from, until int64, first bool) {
	// The kernel has several reads in flight, which arrive out of order.
	const slack = 2 * content.ChunkSize
	if r.length == 0 {
		return 0, 0, false
	}
	if first = !a.started; first || r.offset < a.next-slack || r.offset > a.next+slack {
		*a = readAhead{started: true, start: r.offset, asked: r.offset}
	}
	a.next = max(a.next, r.offset+r.length)
	window := min(reach, 8*(a.next-a.start))
	// One fault in a mapped file reads half a chunk, and says nothing of the next.
	if run := a.next - a.start; run < content.ChunkSize/2 || a.start > 0 && run <= content.ChunkSize || a.asked > a.next+window*3/4 {
		return 0, 0, first
	}
	from, a.asked = a.asked, a.next+window
	return from, a.asked, first
}
