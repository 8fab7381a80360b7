package api

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// A ConflictKind says how two hosts disagreed.
type ConflictKind string

const (
	// BothChanged means that two hosts gave one name different things.
	BothChanged ConflictKind = "both-changed"
	// ChangedAndDeleted means that one host changed, moved or added to what another deleted.
	ChangedAndDeleted ConflictKind = "changed-and-deleted"
	// BothMoved means that two hosts moved a file to different names. It has both.
	BothMoved ConflictKind = "both-moved"
	// NotMoved means that a folder's move gave way to another host's.
	NotMoved ConflictKind = "not-moved"
	// BothSet means that two hosts gave an attribute different values. The later stands.
	BothSet ConflictKind = "both-set"
)

// A SetKind says which program's files are in conflict as a whole.
type SetKind string

// The kinds of set.
const (
	GitSet       SetKind = "git"
	MercurialSet SetKind = "mercurial"
	SQLiteSet    SetKind = "sqlite"
	// FolderSet is a folder that the user has made a set.
	FolderSet SetKind = "folder"
)

// Refs says where a repair has put the refs of a git folder that it dropped.
type Refs struct {
	// Path is the git folder that has them now, and Prefix what their names start with there.
	Path   string `json:"path"`
	Prefix string `json:"prefix"`
	Count  int    `json:"count"`
}

// A Side says who made one side of a conflict, as far as that is known.
type Side struct {
	User string `json:"user,omitempty"`
	Host string `json:"host,omitempty"`
}

// A Conflict waits for a person to choose.
type Conflict struct {
	Kind ConflictKind `json:"kind"`
	// Set is empty unless each side is a whole set of files.
	Set SetKind `json:"set,omitempty"`
	// Path is the name in dispute. If the folders above are not cached, it starts with "…".
	Path string `json:"path"`
	// Copy is where the side that gave way was kept, for BothChanged and BothMoved.
	Copy string `json:"copy,omitempty"`
	// Wanted is where the folder was to go, for NotMoved.
	Wanted string `json:"wanted,omitempty"`
	// Attribute is "owner", "group" or the name of an extended attribute, for BothSet.
	Attribute string `json:"attribute,omitempty"`
	// Host and Time belong to the change that arrived later.
	Host string    `json:"host"`
	Time time.Time `json:"time"`
	// Current prevailed, and Other gave way.
	Current Side `json:"current"`
	Other   Side `json:"other"`
	// Vacant says that the side which prevailed has since been moved or deleted, so that only Copy is there.
	Vacant bool `json:"vacant,omitempty"`
	// MineIs is KeepCurrent or KeepOther. It is empty if there is no telling, and KeepMine is then refused.
	MineIs Keep `json:"mine_is,omitempty"`
	// Mine is the path that KeepMine keeps, or empty if it deletes the file. If there is no telling, it is Path.
	Mine string `json:"mine"`
	// Dropped is set by a repair, and has the paths whose history now holds what it dropped.
	Dropped []string `json:"dropped,omitempty"`
	// Refs and Spared are set by the repair of a set. Spared has the paths of the sides that it could not drop.
	Refs   []Refs   `json:"refs,omitempty"`
	Spared []string `json:"spared,omitempty"`
}

// A Keep is a choice between the sides of a conflict.
type Keep string

// The choices.
const (
	// KeepMine keeps this user's side. If both are this user's, it keeps this host's.
	KeepMine   Keep = "mine"
	KeepTheirs Keep = "theirs"
	KeepBoth   Keep = "both"
	// KeepCurrent keeps what the path holds now, and KeepOther the side that gave way.
	KeepCurrent Keep = "current"
	KeepOther   Keep = "other"
)

// Check says why k is no choice, if so.
func (k Keep) Check() error {
	if !slices.Contains([]Keep{KeepMine, KeepTheirs, KeepBoth, KeepCurrent, KeepOther}, k) {
		return fmt.Errorf("cannot keep %.40q; choose mine, theirs, both, current or other", string(k))
	}
	return nil
}

// Within reports whether a path is a folder or lies below it. The top folder is "." or empty.
func Within(folder, at string) bool {
	return folder == "" || folder == "." || at == folder || strings.HasPrefix(at, folder+"/")
}

// Repairs says what RepairAll has done.
type Repairs struct {
	Settled []Conflict `json:"settled"`
	Left    []Refusal  `json:"left"`
	// Dismissed counts the rejected changes that are no longer listed.
	Dismissed int `json:"dismissed"`
}

// A Refusal says why a conflict was not settled.
type Refusal struct {
	Path   string `json:"path"`
	Reason string `json:"reason"`
}

// A Rejection is a change of this host's that the home would not make, or a version that the home has lost.
type Rejection struct {
	Path string `json:"path"`
	// Change is "creation", "change", "link", "deletion", "move" or "repair".
	Change string    `json:"change"`
	Time   time.Time `json:"time"`
	// Kept says that the file's content has been given a conflict name beside Path.
	Kept bool `json:"kept"`
	// Lost says that the home had this version of the file and has lost it, as by a restore, and that this host lacks it.
	Lost bool `json:"lost"`
}

// A Clash is a conflict that a merge would make. Each side is a path that can
// be read, or is empty if that side has no such file.
type Clash struct {
	Kind   ConflictKind `json:"kind"`
	Path   string       `json:"path"`
	Base   string       `json:"base"`
	Mine   string       `json:"mine"`
	Theirs string       `json:"theirs"`
}
