// Package peer lists another mount among the lookaside sources, as
// peer://HOST:PORT, and describes peers. Peers are searched together and in
// batches, by a Group, so the source itself only keeps one in that group.
package peer

import (
	"context"
	"fmt"
	"iter"
	"net"
	"strings"
	"sync"

	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/rpc"
)

// Scheme begins the address of a peer.
const Scheme = "peer://"

// A Group searches peers.
type Group interface {
	// Add keeps the peer at HOST:PORT in the group until it is released, even if
	// the first attempt to meet it fails with the error returned.
	Add(ctx context.Context, address string) (Member, error)
}

// A Member is a peer in a Group.
type Member interface {
	Stats() Stats
	Release()
}

// Open is a lookaside.Opener, given a group. A peer must answer when it is first included.
func Open(ctx context.Context, r lookaside.Request, group Group) (lookaside.Source, error) {
	text := strings.TrimPrefix(r.Path, Scheme)
	address, err := rpc.ParseAddress(text)
	if _, _, noPort := net.SplitHostPort(text); err != nil || noPort != nil {
		return nil, fmt.Errorf("%q is not a peer's address; write peer://HOST:PORT, as given to --share there", r.Path)
	}
	member, err := group.Add(ctx, address)
	if err != nil && r.ID == "" {
		member.Release()
		return nil, fmt.Errorf("%s: %w", r.Path, err)
	}
	return source{lookaside.Info{Path: r.Path, ID: address, Kind: "peer"}, member, sync.OnceFunc(member.Release)}, nil
}

type source struct {
	info    lookaside.Info
	member  Member
	release func()
}

func (s source) Info() lookaside.Info        { return s.info }
func (s source) MayHave(lookaside.Want) bool { return false }

// Check leaves reconnecting to the group.
func (s source) Check(context.Context) error { return nil }

func (s source) Copies(context.Context, lookaside.Want) iter.Seq2[[]byte, error] {
	return func(func([]byte, error) bool) {}
}

func (s source) Pooled() lookaside.Stats {
	p := s.member.Stats()
	stats := lookaside.Stats{State: lookaside.SetAside, Problem: p.Problem, Hits: p.Hits, BytesSaved: p.BytesSaved}
	switch p.State {
	case Ready:
		stats.State = lookaside.Ready
	case Connecting:
		stats.State = lookaside.Loading
	}
	return stats
}

func (s source) Close() error {
	s.release()
	return nil
}
