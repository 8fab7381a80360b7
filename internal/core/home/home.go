// Package home puts a volume's operations in order and keeps the versions of
// its records, with the content that they name, in a key-value store until they
// are collected. It knows nothing of users or networks.
package home

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
)

// The tables of one volume, by the type that writes them. Package notes has 'I', 'J' and 'M'.
const (
	// Log. Versions sort newest first, so one seek finds the record that held at a sequence number.
	tableHead      = 'h' // → position
	tableNodes     = 'n' // id, version → node
	tableNames     = 'e' // folder, name, 0, version → id and kind, or nothing
	tableLog       = 'l' // seq → time, position, results, ids of nodes, user, host
	tableOps       = 'o' // op → twice its entry's seq, plus 1 if it was refused; or nothing
	tableConflicts = 'x' // id → nothing
	tableIntents   = 'i' // seq → the entry's operations, in a replica

	// Blocks.
	tableBlocks   = 'b' // ref → block, in a lineage.Form
	tableLinks    = 'd' // ref → the lineage.Link of a block that is stored as a delta
	tableSHA1s    = 's' // ref → SHA-1
	tableLedger   = 'U' // → bytes of blocks, number of receipts
	tableReceipts = 'u' // number → time, refs

	// Custody.
	tablePromises = 'k' // ref, keeper → nothing, or a condition other than sound
	tableKeepers  = 'K' // keeper → name, user, lost
	tableSetbacks = 'G' // ref, id → the node before it went back, and after
	tableStandIns = 'F' // ref, id → the last version of that file whose content the home had
	tableNotice   = 'N' // → policy, wanted, inquiry; 's' → something new whenever a host says that it is sending

	// Wants.
	tableWanted = 'W' // ref → nothing, or wantedAgain

	// Retention, which also deletes from the tables above.
	tableRetained = 'c' // → the states that collection has left
	tableChains   = 'p' // seq → the chains of a run of collected entries that ends there
	tablePins     = 'P' // user, 0, cache → pin

	// Schedules.
	tableSchedules = 'A' // name → seconds, how many to keep
)

var (
	// ErrUnknownPosition says that this home's log never passed through a position.
	ErrUnknownPosition = errors.New("the volume's log does not pass through that position")
	// ErrCollected says that a state, or the log after it, is no longer kept.
	ErrCollected = errors.New("that part of the volume's history is no longer kept")
	// ErrDeleted says that the volume is gone.
	ErrDeleted = errors.New("the volume has been deleted")
)

// tables reads one volume's rows, from the store or from within an exclusive section of it.
type tables struct {
	store  kv.Store
	prefix []byte
}

// A Volume is a Log, and the parts that serve it. They change the store only in the log's sections,
// unless a change rests on nothing that they have read. It is safe for concurrent use. On
// a kv.Shared, other processes may have it open too; this one must open it once.
type Volume struct {
	*Log
	Blocks    Blocks
	Custody   Custody
	Wants     Wants
	Retention Retention
	Schedules Schedules
}

// A part is what each of a volume's parts stands on. Those that a section
// returns read through that section, and may not begin another.
type part struct {
	tables
	log *Log
}

func (p part) blocks() Blocks       { return Blocks{p} }
func (p part) custody() Custody     { return Custody{p} }
func (p part) wants() Wants         { return Wants{p} }
func (p part) retention() Retention { return Retention{p} }

// A Log orders a volume's operations, and shows the states that they have made.
type Log struct {
	tables
	shared kv.Shared
	// identity is the chain of position zero, which is random.
	identity [16]byte
	tip      *tip
	// written is past the tip while a sync is under way. It belongs to the section that runs.
	written volume.Position
	unwatch func()
	// recipes finds bases for recipes, which senders do not name.
	recipes lineage.Recent[content.Ref]
}

// Create adds to b a volume under prefix that holds only root.
func Create(b *kv.Batch, prefix []byte, root *volume.Node) {
	var identity [16]byte
	_, _ = rand.Read(identity[:]) // never fails
	CreateAs(b, prefix, identity, root)
}

// CreateAs is Create for the replica of a volume whose identity is given.
func CreateAs(b *kv.Batch, prefix []byte, identity [16]byte, root *volume.Node) {
	tables{prefix: prefix}.writeEntry(b, volume.Position{Chain: identity}, volume.Entry{Nodes: []*volume.Node{root}}, []*volume.Node{nil})
}

// Open opens the volume under prefix.
func Open(store kv.Store, prefix []byte) (*Volume, error) {
	lg := &Log{tables: tables{store, prefix}, shared: kv.Share(store), unwatch: func() {}}
	head, kept, err := lg.readTip()
	if err != nil {
		return nil, err
	}
	first, err := lg.position(0)
	if err != nil {
		return nil, err
	}
	lg.identity, lg.written, lg.tip = first.Chain, head, newTip(head, kept)
	if !lg.shared.Alone() {
		lg.unwatch = lg.shared.Watch(lg.name(), func() { _ = lg.Refresh() })
	}
	p := part{lg.tables, lg}
	v := &Volume{lg, Blocks{p}, Custody{p}, Wants{p}, Retention{p}, Schedules{p}}
	// What a killed process wrote may not have reached the disk yet.
	return v, store.Sync()
}

// Close stops listening for other processes' changes.
func (lg *Log) Close() { lg.unwatch() }

// name is that of the volume's lock, and of the notices of its changes.
func (t tables) name() string { return "volume " + string(t.prefix) }

func (t tables) key(table byte) []byte {
	return append(append(make([]byte, 0, 80), t.prefix...), table)
}

func appendVersion(key []byte, seq uint64) []byte { return binary.BigEndian.AppendUint64(key, ^seq) }

const versionSize = 8

func versionOf(key []byte) uint64 { return ^binary.BigEndian.Uint64(key[len(key)-versionSize:]) }

func (t tables) nodeKey(id volume.ID) []byte { return id.AppendKey(t.key(tableNodes)) }

func (t tables) nameKey(l volume.Link) []byte {
	return append(append(l.Dir.AppendKey(t.key(tableNames)), l.Name...), 0)
}

// Identity tells this volume, and its restored copies, from all others.
func (lg *Log) Identity() []byte { return slices.Clone(lg.identity[:]) }

// numbered is the key of a row in a table that is in the order of numbers.
func (t tables) numbered(table byte, n uint64) []byte {
	return binary.BigEndian.AppendUint64(t.key(table), n)
}

func numberOf(key []byte) uint64 { return binary.BigEndian.Uint64(key[len(key)-8:]) }
