package volume

import (
	"fmt"
	"slices"
)

// A Policy says where a volume's new content goes.
type Policy uint8

const (
	// Shared sends it to the home before its name is committed.
	Shared Policy = iota
	// Mobile commits the name first. The content follows, to the home and to every host.
	Mobile
	// Stationary commits only the name.
	Stationary
)

var policyNames = []string{"shared", "mobile", "stationary"}

// Valid reports whether this version knows the policy.
func (p Policy) Valid() bool { return int(p) < len(policyNames) }

func (p Policy) String() string {
	if !p.Valid() {
		return fmt.Sprint("policy ", uint8(p))
	}
	return policyNames[p]
}

// ParsePolicy reverses String.
func ParsePolicy(name string) (Policy, error) {
	if i := slices.Index(policyNames, name); i >= 0 {
		return Policy(i), nil
	}
	return 0, fmt.Errorf("%.40q is no policy; write shared, mobile or stationary", name)
}

// A Notice is what every connected host should know of how content is kept.
type Notice struct {
	Policy Policy
	// Wanted is zero unless the home asks for content, and changes when it asks for more.
	Wanted uint64
}

// A Keeper is a host that answers for golden copies: whole files that the home lacks.
type Keeper struct {
	// ID is random, and belongs to the host's cache.
	ID         uint64
	Name, User string
	// Lost says that someone has given the host up, so its copies do not count.
	Lost bool
	// Files and Bytes count its golden copies, where it is listed with them.
	Files, Bytes int64
}

// A Reversion takes a file back, because its content has gone with a host.
type Reversion struct {
	Path string
	// Seq is that of the version that it gets. It is zero if none can be had, and the file goes.
	Seq uint64
}
