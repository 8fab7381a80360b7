package api

// A Holding counts golden copies: files, and their older versions, that the server lacks.
type Holding struct {
	Files int64 `json:"files"`
	Bytes int64 `json:"bytes"`
}

// A Keeper is a host that has golden copies.
type Keeper struct {
	// ID tells apart hosts of one name.
	ID   string `json:"id"`
	Host string `json:"host"`
	User string `json:"user"`
	// This says that it is this mount, and Lost that someone has given it up.
	This bool `json:"this"`
	Lost bool `json:"lost"`
	Holding
	// Lacking counts those of the files that it has found damaged or missing.
	Lacking int64 `json:"lacking"`
}

// A FileVersion is one version of a file.
type FileVersion struct {
	Path string `json:"path"`
	// Sequence is zero for the newest.
	Sequence uint64 `json:"sequence"`
}

// A Lack describes the golden copies that this host answers for, and that are damaged or missing in its cache.
type Lack struct {
	Files int `json:"files"`
	// Versions names up to 1,000 that have them, once the server has been in reach.
	Versions []FileVersion `json:"versions"`
}

// A Reversion is a file whose newest content has gone with a host.
type Reversion struct {
	Path string `json:"path"`
	// Sequence is that of the version that it goes back to. It is zero if there is none, and the file is removed.
	Sequence uint64 `json:"sequence"`
}

// A Loss is what giving a host up undoes.
type Loss struct {
	Reversions []Reversion `json:"reversions"`
	// Salvaged has the versions that this host's cache and devices have supplied.
	Salvaged []FileVersion `json:"salvaged"`
	// Abandoned has the paths of its pending changes that this host had heard of, but cannot deliver for lack of content.
	Abandoned []string `json:"abandoned"`
}
