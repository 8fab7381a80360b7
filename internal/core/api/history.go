package api

import "time"

// A Snapshot is a named state of the volume. It can be read under Path.
type Snapshot struct {
	Name     string    `json:"name"`
	Sequence uint64    `json:"sequence"`
	Time     time.Time `json:"time"`
	Path     string    `json:"path"`
}

// A Version is what a path held from one sequence number on.
type Version struct {
	Sequence uint64 `json:"sequence"`
	// Path is where the version can be read. It is empty if the name was free.
	Path  string    `json:"path,omitempty"`
	Size  int64     `json:"size"`
	Mtime time.Time `json:"mtime,omitzero"`
}
