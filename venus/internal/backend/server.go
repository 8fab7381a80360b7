package backend

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/venus/internal/peers"
	"github.com/caravanfs/caravanfs/venus/internal/store"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/va/relay"
)

// ServerOptions say how to reach a server, and the volume's other mounts.
type ServerOptions struct {
	Dialer rpc.Dialer
	// MostBehind is how many records of the log to read rather than revalidate the cache.
	MostBehind uint32
	// Share, Advertise and Discover are as in peers.Options.
	Share, Advertise  string
	Discover, Metered bool
}

// A server is the usual home. A VA, or a peer, only carries work to it.
type server struct {
	*virtualA
	remote remote.Server
	// borrowedFrom is the earliest state that a copy has shared chunks of, until the cache is settled again.
	borrowedFrom atomic.Pointer[uint64]
}

// SealOf returns the key of a user's VA for a server's volume.
func SealOf(user *rpc.Key, volume string) *va.Key {
	return va.KeyFrom(user.Derive("the VA of " + volume))
}

// NewServer returns the backend of a server's volume. Only its peers start at once.
func NewServer(p *Parts, o ServerOptions) (Backend, error) {
	a, err := newVirtualA(p, SealOf(o.Dialer.Key, p.Volume), "")
	if err != nil {
		return nil, err
	} else if a.hasReplica() {
		return nil, errOtherVolume
	}
	s := &server{virtualA: a, remote: remote.Server{Dialer: o.Dialer, Volume: p.Volume, MostBehind: o.MostBehind}}
	p.Follower.Name = fmt.Appendf(nil, "%s%s", []byte(o.Dialer.Key.Server), p.Volume)
	p.Link = remote.NewLink(func(ctx context.Context, patience time.Duration) (remote.Home, error) {
		// A new cache gets one attempt, so that one must not give up early.
		if p.View.Position() == (volume.Position{}) {
			patience = s.Patience()
		}
		return s.remote.Dial(ctx, patience)
	})
	p.Names = p.Link
	p.Cache.Retain(p.Golden, false)
	p.Cache.TrackPrivate()
	carrying := relay.Options{
		Store: p.Store, Cache: p.Cache, View: p.View, Follower: p.Follower, Link: p.Link, Dock: a.dock, Isolated: p.Uploader.Paused,
	}
	role, err := relay.New(carrying)
	if err != nil {
		return nil, err
	}
	a.dock.Role, a.owed = role, role.Owed
	return s, s.joinPeers(o, carrying)
}

func (s *server) joinPeers(o ServerOptions, carrying relay.Options) (err error) {
	if o.Share != "" {
		s.Start(s.publishWhatHomeHas)
	}
	var log peers.Log
	if s.Syncer.Snapshot == "" {
		log = relay.Neighbour{Options: carrying}
	}
	s.Peers, err = peers.New(peers.Options{
		Log: log, Key: o.Dialer.Key, Host: s.Author.Host, Papers: papers{s.Store}, Blocks: s.Cache, Link: s.Link, Meter: s.Meter,
		Share: o.Share, Advertise: o.Advertise, Discover: o.Discover, Thrifty: o.Metered, Logger: s.Logger, Start: s.Start,
		Met:       func() { s.View.Outbox.SeekAgain() },
		Scattered: func() bool { return s.Steward.Policy() != volume.Shared },
	})
	return err
}

// papers are what the peers need of the cache.
type papers struct{ store *store.Store }

const settingTicket = "ticket"

func (p papers) Ticket() []byte                 { return p.store.Setting(settingTicket) }
func (p papers) SaveTicket(signed []byte) error { return p.store.SetSetting(settingTicket, signed) }

func (p papers) Volume() []byte {
	identity, _ := p.store.Get(table.Key(table.Identity))
	return identity
}

// SettingHome is the ADDRESS/VOLUME that a cache was last mounted from.
const SettingHome = "home"

func (s *server) Connect(ctx context.Context) error {
	address := s.remote.Dialer.Address
	if err := s.awaitFirstContact(ctx); err != nil {
		return fmt.Errorf("%s: %w", address, err)
	}
	if home := address + "/" + s.Volume; string(s.Store.Setting(SettingHome)) != home {
		// Only a repair uses it, so a full disk must not stop the mount.
		_ = s.Store.SetSetting(SettingHome, []byte(home))
	}
	return nil
}

// awaitFirstContact waits for the server as long as it must for a new cache, and for
// a known one just long enough to start fresh on a working link.
func (s *server) awaitFirstContact(ctx context.Context) error {
	known := s.View.Position() != volume.Position{}
	s.Start(func(ctx context.Context) { s.Link.Run(ctx, s.Follower.Serve) })
	if s.Syncer.Snapshot == "" {
		s.Start(s.keepPinned)
	}
	wait := ctx
	if known {
		var cancel context.CancelFunc
		wait, cancel = context.WithTimeout(ctx, 2*time.Second)
		defer cancel()
	}
	_ = s.Link.Changed.Until(wait, func() bool { return s.Link.State().Attempts > 0 })
	golden, _ := s.Golden.Count()
	switch state := s.Link.State(); {
	case state.Connected:
		// With its top folder's names a mount is of some use offline from the start.
		brief, cancel := context.WithTimeout(wait, 500*time.Millisecond)
		defer cancel()
		_ = s.Lister.ListAlone(brief, volume.Root)
		_ = s.View.Moved.Until(wait, func() bool {
			return s.View.Position().Seq >= s.Follower.Greeted.Load() || s.Syncer.Forked()
		})
	case errors.Is(state.Problem, remote.ErrDenied) && golden+s.Tree.Unsaved().Files+s.View.Outbox.Summary().Entries > 0:
		// Only a mount can get out the work that the home lacks.
	case errors.Is(state.Problem, remote.ErrRefused):
		return state.Problem
	case !known && state.Problem != nil:
		return fmt.Errorf("%w; check the address, and that cfs serve is running", state.Problem)
	}
	return context.Cause(ctx)
}

func (s *server) Identity() string {
	return fmt.Sprintf("%x/%s", []byte(s.remote.Dialer.Key.Server), s.Volume)
}

func (s *server) Patience() time.Duration        { return s.remote.Dialer.DeadAfter }
func (s *server) Flush(context.Context) error    { return nil }
func (s *server) LearnLog(context.Context) error { return nil }

func (s *server) HeedDamage(ctx context.Context) error {
	s.Golden.Doubt()
	return s.Golden.Inspect(ctx)
}
