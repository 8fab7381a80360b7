// Package api is the vocabulary in which commands talk to a mount: what they ask for, and what it reports.
// The JSON names are those that cfs prints.
package api

import (
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
)

// Status describes a mount.
type Status struct {
	// Server is an address, or with no server "va:" and the device.
	Server string `json:"server"`
	Volume string `json:"volume"`
	Host   string `json:"host"`

	Connected bool `json:"connected"`
	// Disconnected says that the user has asked to work offline.
	Disconnected bool `json:"disconnected"`
	// Paused says that the user has paused transfers.
	Paused bool `json:"paused"`
	// Problem says why work is not reaching the server, if it is not.
	Problem string `json:"problem,omitempty"`
	// Refused says that the problem is one of keys, rights or room, which only the server's administrator can mend.
	Refused bool `json:"refused"`
	// Ended says that the server has ended the key, its right or the volume, so that new changes are refused.
	Ended bool `json:"ended"`
	// Right is the user's, as the server last gave it.
	Right  access.Right `json:"right"`
	Strong bool         `json:"strong"`
	// Forked says that this host is isolated until a merge.
	Forked bool `json:"forked"`
	// Follow is how often other hosts' changes are shown, unless at once: "manual" or a duration.
	Follow string `json:"follow,omitempty"`
	// Snapshot names the one that is mounted, if any.
	Snapshot string `json:"snapshot,omitempty"`
	// Sequence is the number of the last log entry applied.
	Sequence uint64 `json:"sequence"`

	// Policy says where new content goes: shared, mobile or stationary.
	Policy string `json:"policy"`
	// Golden counts the files that this host answers for, since the server has only their names.
	Golden Holding `json:"golden"`
	// Lacking is the part of those that is damaged or missing.
	Lacking Lack `json:"lacking"`
	// Waiting says why some pending changes cannot go, if they need content from another host.
	Waiting string `json:"waiting,omitempty"`

	// Pending counts the changes that the server lacks.
	Pending      int   `json:"pending"`
	PendingBytes int64 `json:"pending_bytes"`
	Conflicts    int   `json:"conflicts"`
	// Rejected lists the changes that the home would not make, until a repair dismisses them.
	Rejected []Rejection `json:"rejected"`
	// Damaged lists pending changes that the cache's disk has damaged.
	Damaged []string `json:"damaged"`
	// Torn lists those of them that have lost a store through a memory mapping, and so are not published.
	Torn []string `json:"torn,omitempty"`
	// CacheLost says what has been deleted of the cache, and Lost lists the pending changes that are no longer safe in it.
	CacheLost string      `json:"cache_lost,omitempty"`
	Lost      []string    `json:"lost,omitempty"`
	Misses    []Miss      `json:"misses"`
	Hoard     HoardStatus `json:"hoard"`

	// These count from the start of the mount. The server's are bytes on the wire.
	BytesFromServer    int64 `json:"bytes_from_server"`
	BytesToServer      int64 `json:"bytes_to_server"`
	BytesFromLookaside int64 `json:"bytes_from_lookaside"`
	Requests           int64 `json:"requests"`

	CacheDir string `json:"cache_dir"`
	Space
	// VA is nil for a mount that has none.
	VA *VAStatus `json:"va,omitempty"`
}

// HoardStatus says how much of the hoard was in the cache at the last walk.
type HoardStatus struct {
	// Walking says that the first walk under the present rules has not ended, so the rest is unknown.
	Walking bool `json:"walking"`
	// Rules counts one more on a mobile volume, all of which is hoarded.
	Rules int   `json:"rules"`
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
	// Missing counts the files and folders that were not all there.
	Missing int `json:"missing"`
	// Absent counts the rules whose paths do not exist.
	Absent int `json:"absent"`
}

// Space describes the cache's room, in bytes.
type Space struct {
	// CacheSize is the limit, or less if its disk is short of room.
	CacheSize int64 `json:"cache_size"`
	CacheUsed int64 `json:"cache_used"`
	// CacheRoom is how much more can be written before anything is uploaded.
	CacheRoom int64 `json:"cache_room"`
}

// A Miss is something that was wanted while the server, or the host that has it, was out of reach.
type Miss struct {
	Path string    `json:"path"`
	Time time.Time `json:"time"`
	// Host has the content, if the server does not.
	Host string `json:"host,omitempty"`
}
