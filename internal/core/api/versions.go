package api

import "github.com/caravanfs/caravanfs/internal/core/content"

// MostCompared is the size of the largest file that is compared or merged, and MostMerged that of the largest result.
const (
	MostCompared = 8_000_000
	MostMerged   = 2 * MostCompared
)

// Versions has the content of a file that two hosts have changed.
type Versions struct {
	Conflict
	// Base is the last version that both hosts had. It is empty if NoBase says why there is none.
	Base, Current, Other []byte
	NoBase               string
	Read                 Sides
	// Differences is all that is said of a set.
	Differences []Difference
}

// A Difference is a ref in which two git folders differ, or a file in which the sides of another set do.
type Difference struct {
	Name string `json:"name"`
	// Current and Other are the ref's value or the file's size. Each is empty if its side has no such name.
	Current string `json:"current"`
	Other   string `json:"other"`
}

// Sides names the content of a conflict's two files.
type Sides struct{ Current, Other content.Ref }

// A Merged is content that takes the place of both sides of the conflict at a path.
type Merged struct {
	Path string
	Data []byte
	// From is what the data was made of. The sides must still be so.
	From Sides
}
