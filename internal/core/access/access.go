// Package access names what a user may do with a volume.
package access

import (
	"fmt"
	"slices"
	"strings"
)

// A Right is what a user may do with a volume. Each includes those before it.
// The numbers are those of pb.Right.
type Right int32

const (
	// NoRight does not even show that the volume exists.
	NoRight Right = iota
	// MayList shows names, sizes and times, but no hashes and so no content.
	MayList
	// MayRead adds content and its past.
	MayRead
	// MayWrite adds changes and snapshots.
	MayWrite
	// MayAdminister adds the volume's rights and upkeep.
	MayAdminister
)

var rightNames = []string{"none", "list", "read", "write", "admin"}

// Valid reports whether r is one of the five.
func (r Right) Valid() bool { return r >= NoRight && r <= MayAdminister }

func (r Right) String() string {
	if !r.Valid() {
		return fmt.Sprintf("right %d", int32(r))
	}
	return rightNames[r]
}

// MarshalText gives the right's name.
func (r Right) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText takes a right's name.
func (r *Right) UnmarshalText(text []byte) error {
	i := slices.Index(rightNames, strings.ToLower(strings.TrimSpace(string(text))))
	if i < 0 {
		return fmt.Errorf("%.40q is not a right; write list, read, write, admin or none", text)
	}
	*r = Right(i)
	return nil
}
