package outbox

import (
	"encoding/binary"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A state says how far an entry has got. The states after held belong to the
// present connection, and every such entry is queued again when that is lost.
type state uint8

const (
	// unsaved is a creation that no close has saved yet. It is not on disk.
	unsaved state = iota
	// held is a save that stays on this host until the file's last writer is done.
	held
	// queued may go, but it has not been decided where its content goes.
	queued
	// seeking may have some content on another host alone, which is being looked for.
	seeking
	// stranded lacks content that could not be had at the last attempt.
	stranded
	// sending has blocks that the home is yet to get.
	sending
	// refused has blocks for which the home had no room at the last attempt.
	refused
	// ready needs only its commit.
	ready
	// committed has been ordered by the home, and leaves when the log brings its result.
	committed
	// damaged has content that is neither at the home nor readable here.
	damaged

	stateCount
)

// An Entry is one pending operation. What its methods return never changes, so they need no lock.
type Entry struct {
	op   *volume.Op
	path string
	// number is the entry's place in the outbox, and since the number of the oldest work that it stands for.
	number, since uint64
	source        source

	state state
	stay  Stay
	// sealed says that another host or the home may have seen the operation, so it cannot be rewritten.
	sealed bool
	// carried says that a VA has the operation, for a volume whose home is a server.
	carried bool
	// urgent says that the user wants the entry to go first.
	urgent bool
	// behind is the entry whose jam this one is in, which may be this one.
	behind   *Entry
	forecast Forecast
	// blocks is the new content, pinned in the cache, each recipe after its pieces. Size is their bytes.
	blocks  []content.Piece
	size    int64
	attempt attempt
	// owed is the room that is held on the disk for the operation's result.
	owed int64
	// debt is nil unless the entry stands only for content that is owed. OwedAs is such a copy of this entry.
	debt   *debt
	owedAs *Entry
}

// A source says whose work an entry is.
type source uint8

const (
	thisHost source = iota
	otherHost
	// unsureHost is for an operation that came by another host, and that the home may have ordered long ago.
	unsureHost
)

// A Forecast is what an operation is expected to do.
type Forecast struct {
	// Clean says that it applies exactly as meant, and Deletes that it takes some node's last name.
	Clean, Deletes bool
	// GivesWay says that it meets a conflict, or is refused.
	GivesWay bool
	// Touched lists the nodes that it changes.
	Touched []volume.ID
	// Met lists, unless it is clean, the nodes that its outcome may depend on.
	Met []volume.ID
	// Folders lists those in which it happens, and all above them.
	Folders []volume.ID
}

// An attempt is what has been done for an entry on the present connection.
type attempt struct {
	route  route
	search search
	// why is the reason that content could not be had, the last time that it could not.
	why error
	// started says that some of the content is on its way, and stored counts the leading blocks that have arrived.
	started bool
	stored  int
	// storedBytes is their size, while the entry has others.
	storedBytes int64
	// slice is the number of the one that has some of the blocks now, or zero.
	slice uint64
	// refusal is why the home has had no room, until it takes some of the content.
	refusal error
	// whole says that the cache can keep all of the file, if that has been surveyed.
	whole, surveyed bool
	// handed counts the leading blocks that have been given to the link.
	handed int
	// committed is a sequence number by which the home has ordered the operation.
	committed uint64
}

// A route says what is done with an entry's content.
type route uint8

const (
	// The zero route sends the blocks that have changed.
	// sendAll is for an entry whose commit found that the home lacks some of the older content too.
	sendAll route = iota + 1
	// keepHere makes the content a golden copy.
	keepHere
	// follow does so too, but only until the content has been sent after its name.
	follow
)

// A search says how looking for content on other hosts has gone. The zero search has not begun.
type search uint8

const (
	// missedOnce says that no host had the content. A second miss marks the entry damaged.
	missedOnce search = iota + 1
	found
)

// Op returns the operation, which the caller does not change.
func (e *Entry) Op() *volume.Op { return e.op }

// Path says where the operation happened.
func (e *Entry) Path() string { return e.path }

// Unsure reports whether the home may have ordered the operation long ago. Such
// an entry is delivered but not shown, since what it did may have been replaced.
func (e *Entry) Unsure() bool { return e.source == unsureHost }

// Files returns the content that the operation names.
func (e *Entry) Files() (files []content.Ref) {
	for _, op := range e.op.Steps() {
		if !op.New.Content.IsHole() {
			files = append(files, op.New.Content)
		}
	}
	return files
}

// set returns the anchor of the set that the entry changes, or zero.
func (e *Entry) set() volume.ID {
	for _, op := range e.op.Steps() {
		if op.In != nil {
			return op.In.Anchor
		}
	}
	return volume.ID{}
}

func (e *Entry) isHeld() bool { return e.state <= held }

func (e *Entry) awaitsRelease() bool { return e.isHeld() && e.stay == Goes }

func (e *Entry) hasUnsent() bool { return e.state == sending || e.state == refused }

// left counts the bytes that such an entry has to send.
func (e *Entry) left() int64 { return e.size - e.attempt.storedBytes }

func (e *Entry) lacksContent() bool { return e.state == seeking || e.state == stranded }

// awaitsCommit holds for the entries that may go to the home, now or later.
func (e *Entry) awaitsCommit() bool { return e.state >= queued && e.state <= ready }

// key has the end of the path, so that a damaged entry can still be named.
func (e *Entry) key() []byte {
	const longestHint = 512
	key := binary.BigEndian.AppendUint64(table.Key(table.Pending), e.number)
	return append(key, e.path[max(0, len(e.path)-longestHint):]...)
}

// PathInKey returns the path in the key of an entry or a draft, if key is one.
func PathInKey(key []byte) (string, bool) {
	path, ok := pathAfterNumber(key)
	if !ok || key[0] != table.Pending && key[0] != table.Drafts {
		return "", false
	}
	return path, true
}

func pathAfterNumber(key []byte) (string, bool) {
	const head = 1 + 8
	return string(key[min(head, len(key)):]), len(key) >= head
}

func unsureKey(op volume.ID) []byte  { return op.AppendKey(table.Key(table.Unsure)) }
func carriedKey(op volume.ID) []byte { return op.AppendKey(table.Key(table.Carried)) }

// LostPaths names the pending changes among some keys that the store has lost.
func LostPaths(keys [][]byte) (paths []string) {
	for _, key := range keys {
		if path, ok := PathInKey(key); ok {
			paths = append(paths, path)
		}
	}
	return paths
}
