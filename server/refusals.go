package server

import (
	"context"
	"errors"
	"net"
	"sync"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"

	"github.com/caravanfs/caravanfs/server/internal/fairshare"
)

const (
	refusalsEvery = 10 * time.Minute
	mostRefusals  = 256
)

// A refusal is a user, or else a stranger's address, and the kind of answer.
type refusal struct {
	who  string
	code codes.Code
}

// refusals picks those worth a warning. Clients repeat a refused call for as
// long as they run, and anyone can make up keys. The zero value is ready.
type refusals struct {
	mu    sync.Mutex
	since time.Time
	seen  map[refusal]bool
}

func (r *refusals) isNews(one refusal) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.seen == nil || time.Since(r.since) > refusalsEvery {
		r.seen, r.since = map[refusal]bool{}, time.Now()
	}
	if r.seen[one] || len(r.seen) == mostRefusals {
		return false
	}
	r.seen[one] = true
	return true
}

func isRefusal(err error, code codes.Code) bool {
	return code == codes.Unauthenticated || code == codes.PermissionDenied || code == codes.ResourceExhausted || errors.Is(err, fairshare.ErrBusy)
}

func addressOf(ctx context.Context) string {
	if p, ok := peer.FromContext(ctx); ok {
		return p.Addr.String()
	}
	return ""
}

// siteOf leaves out the port.
func siteOf(ctx context.Context) string {
	site, _, _ := net.SplitHostPort(addressOf(ctx))
	return site
}
