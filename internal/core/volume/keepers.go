package volume

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A Policy says where a volume's new content goes.
type Policy uint8

const (
	// Shared sends it to the home before its name is committed, unless later work overtakes it.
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
	// Inquiry changes when hosts are asked to read their golden copies.
	Inquiry uint64
}

// A Keeper is a host that answers for golden copies: whole files that the home lacks.
type Keeper struct {
	// ID is random, and belongs to the host's cache.
	ID         uint64
	Name, User string
	// Lost says that someone has given the host up, so its copies do not count.
	Lost bool
	// Files and Bytes count its golden copies, where it is listed with them. It lacks Lacking of those files.
	Files, Bytes, Lacking int64
	// Condition is that of its copy, where it is listed for one file.
	Condition Condition
}

// Counts reports whether a host that is listed for a file can be expected to have it.
func (k Keeper) Counts() bool { return !k.Lost && k.Condition != Lacking }

// A Condition is what the home knows of one host's golden copy.
type Condition uint8

const (
	// Sound means that no damage is known.
	Sound Condition = iota
	// Doubted means that the host has been asked to read the copy, and has yet to answer.
	Doubted
	// Lacking means that the host has found the copy damaged or missing.
	Lacking
)

// Promises are the files that one host answers for.
type Promises map[content.Ref]Condition

// Sum lets a host and the home see that they agree, without sending the list.
func (p Promises) Sum() (sum uint64) {
	for file, c := range p {
		// The digest's bits are random, and an odd factor keeps them so.
		sum += (binary.LittleEndian.Uint64(file.Digest[:]) + uint64(file.Size)) * (2*uint64(c) + 1)
	}
	return sum
}

// A Use is a version of a file.
type Use struct {
	Content content.Ref
	Path    string
	// Version is its sequence number, or zero if it is the present one.
	Version uint64
}

// A Reversion takes a file back, because its content has gone with a host.
type Reversion struct {
	Path string
	// Seq is that of the version that it gets. It is zero if none can be had, and the file goes.
	Seq uint64
}
