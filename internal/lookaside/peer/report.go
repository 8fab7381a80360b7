package peer

// A State says whether a peer can be asked.
type State string

const (
	// Connecting peers have just been found.
	Connecting State = "connecting"
	// Ready peers are asked whenever they may be faster than the server.
	Ready State = "ready"
	// Unreachable peers are dialled again now and then.
	Unreachable State = "unreachable"
	// Refused peers lack the right to the volume, or say that this host does.
	Refused State = "refused"
	// Avoided peers have lied or stalled, and are left alone for a while.
	Avoided State = "avoided"
)

// Stats describes a peer at one address.
type Stats struct {
	Address string `json:"address"`
	Host    string `json:"host"`
	User    string `json:"user"`
	// Own is true of a host that has the same key as this one.
	Own bool `json:"own"`
	// FoundBy has any of "server", "mdns" and "lka".
	FoundBy []string `json:"found_by"`
	State   State    `json:"state"`
	Problem string   `json:"problem,omitempty"`
	// Latency is the round trip, and Rate is zero until it has been measured.
	Latency float64 `json:"latency_seconds"`
	Rate    int64   `json:"bytes_per_second"`
	// Via is the host through which large reads from this one come, if they do not come directly.
	Via string `json:"via,omitempty"`
	// Hits counts verified blocks, those that the peer relayed included.
	Hits       int64 `json:"hits"`
	BytesSaved int64 `json:"bytes_saved"`
}

// A Report describes a mount among its peers.
type Report struct {
	// Sharing is the HOST:PORT that it listens on, if any.
	Sharing     string `json:"sharing,omitempty"`
	BytesServed int64  `json:"bytes_served"`
	// Relay is the host that asks the server for large reads, if this one does not.
	Relay string  `json:"relay,omitempty"`
	Peers []Stats `json:"peers"`
}
