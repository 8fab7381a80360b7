package lookaside

import (
	"context"
	"fmt"
	"log/slog"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/sys/media"
)

// Options configure a Set.
type Options struct {
	// StateDir keeps the remembered sources and their background indexes. If it
	// is empty nothing is remembered, and folders are searched by path only.
	StateDir string
	Open     Opener
	// Logger may be nil.
	Logger *slog.Logger
}

// An environment is what the parts of a Set share, and what its tests replace.
type environment struct {
	open    Opener
	log     *slog.Logger
	mounted func() media.Table
	// poll is the time between two looks at a source, or at the mount table.
	poll time.Duration
	// stall is how long a read may take before its source is set aside.
	stall time.Duration
	// openStall is longer, since a disc may have to spin up.
	openStall time.Duration
	// patience is the least that a block is waited for when the link could bring it.
	patience time.Duration
}

func newEnvironment(o Options) *environment {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	return &environment{
		open: o.Open, log: o.Logger, mounted: media.Mounted,
		poll: time.Second, stall: 3 * time.Second, openStall: 10 * time.Second, patience: 500 * time.Millisecond,
	}
}

// A Set is the ordered search through the included sources. It is safe for
// concurrent use.
type Set struct {
	env     *environment
	roster  *roster
	watcher *mediaWatcher
	close   func()
}

// NewSet restores the remembered sources. It opens them in the background, so
// it never waits for a device.
func NewSet(o Options) *Set { return newSet(o.StateDir, newEnvironment(o)) }

func newSet(stateDir string, env *environment) *Set {
	r := restoreRoster(env, store{dir: stateDir})
	s := &Set{env: env, roster: r, watcher: watchMedia(env, r)}
	s.close = sync.OnceFunc(func() {
		s.watcher.stop()
		s.roster.close()
	})
	return s
}

// Include adds an index, a checksum list or a folder, given by its absolute
// path or its URL, to the end of the search. One that is already included is
// read again and keeps its place.
func (s *Set) Include(ctx context.Context, source string) error {
	return s.roster.include(ctx, record{Path: cleanName(source)}, false)
}

// Exclude removes a source, given by the path of its index or of its folder.
func (s *Set) Exclude(source string) error {
	source = cleanName(source)
	// A folder may have several lists; the name that was included means only that one.
	for _, matches := range []func(*member) bool{
		func(m *member) bool { return m.record().Path == source },
		func(m *member) bool { return m.record().knownAs(source) },
	} {
		if slices.ContainsFunc(s.roster.members(), matches) {
			return s.roster.remove(matches)
		}
	}
	return fmt.Errorf("%s is not included; cfs lka --list shows what is", source)
}

// Clear removes all sources.
func (s *Set) Clear() error { return s.roster.clear() }

// SetAuto says whether to include every mounted medium that has an index at its
// top, for as long as it stays mounted. The choice is remembered.
func (s *Set) SetAuto(on bool) error {
	err := s.roster.setAuto(on)
	s.watcher.lookNow()
	return err
}

// Auto returns what SetAuto was last told.
func (s *Set) Auto() bool { return s.roster.auto.Load() }

// List describes the sources in the order of the search.
func (s *Set) List() []Stats {
	list := []Stats{}
	for _, m := range s.roster.members() {
		list = append(list, m.stats())
	}
	return list
}

// Active reports whether any source is usable now, or about to be.
func (s *Set) Active() bool { return slices.ContainsFunc(s.roster.members(), (*member).active) }

// NeedsSHA1 reports whether such a source has no hashes but SHA-1.
func (s *Set) NeedsSHA1() bool {
	return slices.ContainsFunc(s.roster.members(), func(m *member) bool { return m.active() && m.record().NeedsSHA1 })
}

// Fetch returns the wanted block, verified, from the first source that has it.
//
// linkCost is what the server would take for the block. Sources that measurably
// take longer are passed over. With a linkCost of zero all are searched.
func (s *Set) Fetch(ctx context.Context, w Want, linkCost time.Duration) ([]byte, bool) {
	for _, m := range s.roster.members() {
		if block, ok := m.fetch(ctx, w, linkCost); ok {
			return block, true
		}
	}
	return nil, false
}

// Older returns length bytes from offset, or fewer at its end, of the file that
// the first source has at w.Path. They are not verified: they are a base for a delta.
// linkCost is as for Fetch.
func (s *Set) Older(ctx context.Context, w Want, offset, length int64, linkCost time.Duration) (data []byte, ok bool) {
	if w.Path == "" || offset < 0 || length < 0 {
		return nil, false
	}
	for _, m := range s.roster.members() {
		if c := m.usable(ctx, s.env.stall); c != nil {
			if data, ok = c.older(ctx, w, offset, length, linkCost); ok {
				return data, true
			}
		}
	}
	return nil, false
}

// Close stops all background work. The sources stay remembered.
func (s *Set) Close() error {
	s.close()
	return nil
}

// cleanName gives one spelling to a path or a URL, and leaves other names alone.
func cleanName(source string) string {
	if filepath.IsAbs(source) {
		return filepath.Clean(source)
	} else if scheme, rest, ok := strings.Cut(source, "://"); ok {
		return strings.ToLower(scheme) + "://" + strings.TrimRight(rest, "/")
	}
	return source
}

func isURL(source string) bool { return !filepath.IsAbs(source) && strings.Contains(source, "://") }
