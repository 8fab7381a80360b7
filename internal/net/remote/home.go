// Package remote is the one client of a volume: the Home interface, its implementation over gRPC,
// and a Link that says whether there is a connection just now. A mount uses the Link itself. Import, export
// and repair use a Client, which waits out the breaks. The package knows nothing of caches or folders.
package remote

import (
	"context"
	"errors"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/net/transport"
)

// The kinds of error that a Home returns.
var (
	// ErrOffline says that the home cannot be reached.
	ErrOffline = errors.New("the server is out of reach")
	// ErrRefused says that the home turned the key or the volume down.
	ErrRefused = errors.New("refused")
	// ErrDiverged says that the home's log does not pass through a position.
	ErrDiverged = errors.New("the server's history differs from this cache's")
	// ErrFarBehind says that revalidating is cheaper than reading the log.
	ErrFarBehind = errors.New("far behind the server")
	// ErrIncomplete says that a commit named content that the home lacks.
	ErrIncomplete = errors.New("the server lacks some content")
	// ErrFull says that the home has no room.
	ErrFull = errors.New("the home is full")

	// ErrDenied is an ErrRefused from the right server, which has no such user, right or volume.
	ErrDenied error = kindError{ErrRefused, "denied"}
	// ErrEnded is an ErrDenied that may well be for good, unlike one that waits for an upgrade or for a user's resumption.
	ErrEnded error = kindError{ErrDenied, "ended"}
	// ErrElsewhere is an ErrOffline from a home that is in reach: only another host has the content.
	ErrElsewhere error = kindError{ErrOffline, "only another host has that so far; bring the VA from there"}
	// ErrRenewed is an ErrOffline from a home that will take a new connection at once.
	ErrRenewed error = kindError{ErrOffline, "the connection is being renewed"}
)

// A kindError has a kind for programs and its own words for people.
type kindError struct {
	kind error
	text string
}

func (e kindError) Error() string { return e.text }
func (e kindError) Unwrap() error { return e.kind }

// Refusal returns an error of the kind ErrRefused.
func Refusal(text string) error { return kindError{ErrRefused, text} }

// Denial returns an error of the kind ErrDenied.
func Denial(text string) error { return kindError{ErrDenied, text} }

// Ending returns an error of the kind ErrEnded.
func Ending(text string) error { return kindError{ErrEnded, text} }

// Offline gives an error the kind ErrOffline.
func Offline(err error) error { return kindError{ErrOffline, err.Error()} }

// Full gives an error the kind ErrFull.
func Full(err error) error { return kindError{ErrFull, err.Error()} }

// A Greeting describes a volume at its home.
type Greeting struct {
	Identity []byte
	Head     volume.Position
	Root     *volume.Node
	// User is the name that the server has for the caller.
	User string
	// Right is the user's. A home without users leaves it zero.
	Right access.Right
}

// A Page is part of an answer about nodes.
type Page struct {
	Nodes []*volume.Node
	// Listed names folders whose entries have all been given by now.
	Listed []volume.ID
	// Unknown names nodes that were asked for and do not exist.
	Unknown []volume.ID
	// Check, unless zero, says that the nodes' digests are abbreviated, and is
	// their volume.ContentCheck once they are complete.
	Check content.Digest
}

// A Listing asks for one folder's entries, and perhaps more.
type Listing struct {
	Folders []volume.ID
	// Ahead is how many entries to add from below the first folder and from the others.
	Ahead int
	// FoldersAhead is how many folders from below the first to add without their entries.
	FoldersAhead int
	WithSHA1     bool
	// AbbreviateFrom is the fewest nodes in a page whose digests may be abbreviated, or zero.
	AbbreviateFrom int
}

// A Home puts a volume's operations in order, and has its content. Calls that
// take a sequence number answer as of then. A home without the capability
// transport.SHA1 leaves the SHA-1s out.
type Home interface {
	// Hello comes before every call but Follow.
	Hello(ctx context.Context) (Greeting, error)
	// HelloAt answers as if a sequence number were the head.
	HelloAt(ctx context.Context, seq uint64) (Greeting, error)
	Has(transport.Capability) bool
	// Deltas reports whether blocks may travel as differences, as they do over a network and not to a VA.
	Deltas() bool
	// Follow passes on the log after a position, for ever. An empty entry says
	// that there is nothing newer. Paused, it checks the position and passes on only those.
	Follow(ctx context.Context, after volume.Position, paused bool, apply func(volume.Entry) error) error
	// GetAttr finds the node with a name in l.Dir, or with no name l.Dir itself.
	GetAttr(ctx context.Context, seq uint64, l volume.Link, withSHA1 bool) (Page, error)
	// Validate gives the nodes whose records lack the given fingerprints.
	Validate(ctx context.Context, seq uint64, ids []volume.ID, fingerprints []uint64, withSHA1 bool, take func(Page) error) error
	List(ctx context.Context, seq uint64, l Listing, take func(Page) error) error
	Conflicts(ctx context.Context, seq uint64, take func(Page) error) error
	// Fetch gives an unverified parcel for each want, in order.
	Fetch(ctx context.Context, wants []blockstream.Want, take func(int, blockstream.Parcel)) error
	Missing(ctx context.Context, blocks []content.Ref) ([]bool, error)
	// Store sends the blocks that fill passes to put. It calls yield between
	// messages, which may wait for more urgent traffic.
	Store(ctx context.Context, yield func(), fill func(put func(blockstream.Want, blockstream.Parcel) error) error) error
	// Commit returns a sequence number by which the operations are durable.
	Commit(ctx context.Context, ops []*volume.Op) (uint64, error)
	// Ordered gives a result for each of some operations that the log has up to a sequence number.
	Ordered(ctx context.Context, seq uint64, ops []volume.ID) ([]volume.Result, error)
	// Recent sums up this user's part in the last entries before a sequence number.
	Recent(ctx context.Context, seq uint64) (volume.Recent, error)
	// History gives up to most versions of a path, newest first.
	History(ctx context.Context, seq uint64, path string, most int) ([]volume.Held, error)
	// Restore returns a sequence number by which a restoration is durable.
	Restore(ctx context.Context, r volume.Restoration) (uint64, error)
	Close() error
}
