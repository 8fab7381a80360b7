// Package transport carries calls between clients, servers, peers and sites: TLS with bare keys, dialling,
// compression, headers, and estimates of the link. It knows nothing of caches or of how volumes are stored.
package transport

import "time"

// A Capability is a part of the protocol that a server names in its reply to Hello.
type Capability string

const (
	// SHA1 is GetAttrPlusSHA, ValidateAttrsPlusSHA, and SHA-1s in listings. A client works without it.
	SHA1 Capability = "sha1"
	// Zstd is compression of messages and of streams of content.
	Zstd Capability = "zstd"
)

// Capabilities returns all that this version offers. Every server has those other than SHA1,
// and names them because clients of the first release use only what is named.
func Capabilities() []Capability {
	return []Capability{SHA1, Zstd, "list-ahead", "delta", "short-digests", "peers", "keepers"}
}

const (
	// MaxMessage is the size of the largest message, after decompression.
	MaxMessage = 4 << 20
	// Heartbeat is how often a server speaks on an idle Follow stream.
	Heartbeat = 4 * time.Second
	// DeadAfter is how long a link may stay silent before it counts as dead.
	DeadAfter = 15 * time.Second
)
