package venus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/transport"
	"github.com/caravanfs/caravanfs/internal/sources"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/va"
	"github.com/caravanfs/caravanfs/rpc"
)

// Defaults and limits for Options.
const (
	DefaultCacheSize     = 10 << 30
	MinCacheSize         = 8 << 20
	DefaultWholeFileSize = 64 << 20
)

// FollowManually, as Options.Follow, shows other hosts' changes only on a refresh or a sync.
const FollowManually time.Duration = -1

// Options say what to show and where to keep it.
type Options struct {
	Address string
	Volume  string
	Key     *rpc.Key
	// VA, with its key, takes the place of those three for a volume that has no
	// server. It is the absolute path of the device.
	VA    string
	VAKey *VAKey
	// Snapshot names one to show instead of the volume, read-only.
	Snapshot string
	// Follow is how often to show other hosts' changes. Zero means at once. See also FollowManually.
	Follow time.Duration
	// DeadAfter is how long the server may stay silent before it counts as gone. Zero means transport.DeadAfter.
	// It must span a few of the server's heartbeats. Another host is waited for a third as long.
	DeadAfter time.Duration
	// Dial replaces TCP. It may be nil.
	Dial func(ctx context.Context, address string) (net.Conn, error)

	CacheDir string
	// CacheSize, unless it is zero, also bounds the copy of a volume that has no server.
	CacheSize int64
	// WholeFileSize is the largest file that is fetched whole once any of it is read, unless the link is Metered.
	WholeFileSize int64
	// Host labels this host's side of a conflict. It defaults to the machine's name.
	Host string
	// Metered makes saving traffic come before saving time.
	Metered bool
	// Share is the HOST:PORT at which to offer the cache to the volume's other readers.
	Share string
	// Advertise is the HOST:PORT that the server tells them instead, or "none".
	Advertise string
	// Discover looks for peers on the local networks, and with Share answers them.
	Discover bool
	Logger   *slog.Logger

	// Tests pass in a disk that fails, a clock that is wrong, and a short patience with the log or with other hosts.
	mostBehind   uint32
	hostPatience time.Duration
	disk         seglog.Disk
	skew         time.Duration
	devices      va.Devices
}

// DefaultHost is the name that a host has unless Options give one.
func DefaultHost() string {
	name, _ := os.Hostname()
	name, _, _ = strings.Cut(name, ".")
	return cmp.Or(name[:min(len(name), volume.MaxHost)], "host")
}

// tailSize is about as much of the log as a client would rather read than revalidate.
func (o *Options) tailSize() int64 {
	if o.VA != "" {
		return 0
	}
	return min(o.CacheSize/64, 8<<20)
}

// author is who this host's operations say that they are from. A server puts the user right.
func (o *Options) author() volume.Author {
	if o.VA != "" {
		return volume.Author{Host: o.Host}
	}
	return volume.Author{User: o.Key.User[:min(len(o.Key.User), volume.MaxUser)], Host: o.Host}
}

func (o *Options) complete() error {
	o.DeadAfter = cmp.Or(o.DeadAfter, transport.DeadAfter)
	o.Host = cmp.Or(o.Host, DefaultHost())
	o.CacheSize, o.WholeFileSize = cmp.Or(o.CacheSize, DefaultCacheSize), cmp.Or(o.WholeFileSize, DefaultWholeFileSize)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	if o.devices == nil {
		o.devices = va.Folders{}
	}
	switch {
	case o.VA != "" && (o.Share != "" || o.Discover):
		return sources.ErrNoPeers
	case o.VA == "" && (o.Key == nil || o.Volume == "") || o.VA != "" && o.VAKey == nil || o.CacheDir == "":
		return errors.New("a key, a volume and a cache folder are needed")
	case len(o.Host) > volume.MaxHost:
		return fmt.Errorf("the host name is longer than %d bytes; choose a shorter --host", volume.MaxHost)
	case o.CacheSize < MinCacheSize:
		return fmt.Errorf("the cache must be at least %d MiB; raise --cache-size", MinCacheSize>>20)
	}
	return nil
}

// wholeFile is the largest file that is fetched whole once any of it is read.
func (o *Options) wholeFile() int64 {
	if o.Metered {
		return 0
	}
	return min(o.WholeFileSize, o.CacheSize/4)
}

// readAhead is the most bytes to fetch ahead of a program.
func (o *Options) readAhead() int64 {
	if o.Metered {
		return 1 << 20
	}
	return min(o.CacheSize/8, 16<<20)
}
