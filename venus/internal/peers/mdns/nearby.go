// Package mdns finds other mounts of a volume on the local networks, by mDNS
// over IPv4. What it finds is only an address to try.
package mdns

import (
	"context"
	"crypto/rand"
	"fmt"
	"log"
	"log/slog"
	"net"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/mdns"
	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/sys/wake"
)

const (
	service = "_caravanfs._tcp"
	// Queries start often on a new network, and slow down to one in longestPause.
	longestPause = 16 * time.Second
)

// Options say what to look for and what to announce.
type Options struct {
	// Volume is the volume's identity. Only a hash of it is sent.
	Volume []byte
	// Sharing is where this mount listens. It is zero if it only looks.
	Sharing netip.AddrPort
	// Found is given all that answered each query.
	Found  func(addresses []string)
	Logger *slog.Logger
}

type finder struct {
	Options
	name, label string
	log         *log.Logger
}

// Run looks and answers until ctx ends, on whichever networks the host has at the time.
func Run(ctx context.Context, o Options) {
	var tag [8]byte
	blake3.DeriveKey("CaravanFS 2026-12 volume in mDNS", o.Volume, tag[:])
	f := finder{o, strings.ToLower(rand.Text()), fmt.Sprintf("volume=%x", tag), slog.NewLogLogger(o.Logger.Handler(), slog.LevelDebug)}
	for ctx.Err() == nil {
		f.stayOn(ctx, Networks())
	}
}

// stayOn returns when the networks have changed.
func (f finder) stayOn(ctx context.Context, networks []Network) {
	for i, n := range networks {
		if ip := f.Sharing.Addr(); !ip.IsUnspecified() && ip != n.Prefix.Addr() || !n.carriesMDNS() {
			continue
		}
		if server, err := f.announce(n, fmt.Sprint(f.name, "-", i)); err != nil {
			f.Logger.Warn("cannot announce the cache by mDNS", "network", n.Prefix, "error", err)
		} else {
			defer func() { _ = server.Shutdown() }()
		}
	}
	var due time.Time
	pauses := wake.Backoff{First: time.Second, Longest: longestPause}
	for slices.Equal(networks, Networks()) {
		if time.Now().After(due) {
			f.Found(f.query(networks))
			due = time.Now().Add(pauses.Next())
		}
		if !wake.Sleep(ctx, time.Second) {
			return
		}
	}
}

func (f finder) announce(n Network, instance string) (*mdns.Server, error) {
	zone, err := mdns.NewMDNSService(instance, service, "", instance+".local.", int(f.Sharing.Port()), []net.IP{n.Prefix.Addr().AsSlice()}, []string{f.label})
	if err != nil {
		return nil, err
	}
	return mdns.NewServer(&mdns.Config{Zone: zone, Iface: n.device(), Logger: f.log})
}
