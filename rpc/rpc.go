// Package rpc connects clients to servers: keys, TLS, dialling, and estimates
// of the link. The messages are in package pb. It knows nothing of caches or
// of how volumes are stored.
package rpc

import "time"

// A Capability is an optional part of the protocol. A client uses one only if
// the server names it in its reply to Hello.
type Capability string

const (
	// SHA1 is GetAttrPlusSHA, ValidateAttrsPlusSHA, and SHA-1s in listings.
	SHA1 Capability = "sha1"
	// Zstd is compression of messages and of streams of content.
	Zstd Capability = "zstd"
	// ListAhead is listing more folders than the one asked for.
	ListAhead Capability = "list-ahead"
	// Delta is sending blocks as differences from older content.
	Delta Capability = "delta"
	// ShortDigests is abbreviating digests that the client can look up in an index.
	ShortDigests Capability = "short-digests"
	// Peers is the service Introductions.
	Peers Capability = "peers"
	// Keepers is the service of that name.
	Keepers Capability = "keepers"
)

// Capabilities returns all that this version knows.
func Capabilities() []Capability {
	return []Capability{SHA1, Zstd, ListAhead, Delta, ShortDigests, Peers, Keepers}
}

const (
	// MaxMessage is the size of the largest message, after decompression.
	MaxMessage = 4 << 20
	// Heartbeat is how often a server speaks on an idle Follow stream.
	Heartbeat = 4 * time.Second
	// DeadAfter is how long a link may stay silent before it counts as dead.
	DeadAfter = 15 * time.Second
)
