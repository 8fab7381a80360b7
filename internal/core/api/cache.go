package api

// The range of hoard priorities, and the default, as in Coda.
const (
	MinPriority     = 1
	DefaultPriority = 10
	MaxPriority     = 1000
)

// A Scope says how much below a path is hoarded.
type Scope string

// The scopes. Each takes in what is added later, too.
const (
	Itself      Scope = "itself"
	Children    Scope = "children"
	Descendants Scope = "descendants"
)

// A HoardRule keeps a path in the cache, current and last to be evicted.
type HoardRule struct {
	Path     string `json:"path"`
	Priority int    `json:"priority"`
	Scope    Scope  `json:"scope"`
	// NamesOnly keeps names, hashes and recipes but no content, so that files
	// open offline from whatever device is plugged in.
	NamesOnly bool `json:"names_only"`
}

// A HoardSize measures what a rule takes in. A rule for names alone has files but no bytes.
type HoardSize struct {
	Files        int   `json:"files"`
	Bytes        int64 `json:"bytes"`
	MissingBytes int64 `json:"missing_bytes"`
	// SecondsLeft is the time that the missing bytes take on this link, or zero if there is no telling.
	SecondsLeft float64 `json:"seconds_left"`
	// Partial says that some folders have not been listed yet, so there may be more.
	Partial bool `json:"partial"`
}

// A SizedRule is a rule with its size.
type SizedRule struct {
	HoardRule
	HoardSize
}

// HoardSizes measures some rules. The sums count a file once, however many rules take it in.
type HoardSizes struct {
	Rules               []SizedRule
	Bytes, MissingBytes int64
	SecondsLeft         float64
}

// A HoardReport says how much of the hoard is in the cache.
type HoardReport struct {
	Files int   `json:"files"`
	Bytes int64 `json:"bytes"`
	// Missing counts the files and folders that are not all there, and Examples names the first.
	Missing  int      `json:"missing"`
	Examples []string `json:"examples,omitempty"`
	// Absent lists rules whose paths do not exist.
	Absent []string `json:"absent,omitempty"`
}

// A Presence says what there is of a file or folder offline.
type Presence string

// The presences. A folder is Cached if all its names are.
const (
	Cached  Presence = "cached"
	Partial Presence = "partial"
	Missing Presence = "missing"
	// Pending is cached, and has changes that only this host has.
	Pending Presence = "pending"
)

// A CacheItem is one file or folder, as the cache has it.
type CacheItem struct {
	Path     string   `json:"path"`
	Folder   bool     `json:"folder"`
	Presence Presence `json:"state"`
	Size     int64    `json:"size"`
	Cached   int64    `json:"cached"`
}

// A Checkpoint counts what CheckpointPending wrote.
type Checkpoint struct {
	Files int `json:"files"`
	// Skipped names files of which no data is cached or in reach.
	Skipped []string `json:"skipped,omitempty"`
	// Partial names files of which only some is. They are saved as NAME.partial, and Files does not count them.
	Partial []string `json:"partial,omitempty"`
	// Torn names files that are saved as they stand, but have lost a store through a memory mapping.
	Torn []string `json:"torn,omitempty"`
}
