// Package home puts a volume's operations in order and keeps every version of
// its records, with the content that they name, in a key-value store. It knows
// nothing of users or networks.
package home

import (
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
)

// The tables of one volume. Versions sort newest first, so one seek finds the
// record that held at a sequence number.
const (
	tableHead      = 'h' // → position
	tableNodes     = 'n' // id, version → node
	tableNames     = 'e' // folder, name, 0, version → id and kind, or nothing
	tableLog       = 'l' // seq → position, results, ids of nodes
	tableOps       = 'o' // op → nothing
	tableBlocks    = 'b' // ref → block
	tableSHA1s     = 's' // ref → SHA-1
	tableConflicts = 'x' // id → nothing
)

// ErrUnknownPosition says that this home's log never passed through a position.
var ErrUnknownPosition = errors.New("the volume's log does not pass through that position")

// A Volume is one ordered log and its state. It is safe for concurrent use.
type Volume struct {
	store  kv.Store
	prefix []byte
	// identity is the chain of position zero, which is random.
	identity [16]byte

	// ordering is held while a batch is applied, but not while it is synced.
	ordering sync.Mutex
	written  volume.Position

	mu      sync.Mutex
	durable volume.Position
	moved   chan struct{}
}

// Create adds to b a volume under prefix that holds only root.
func Create(b *kv.Batch, prefix []byte, root *volume.Node) {
	var identity [16]byte
	_, _ = rand.Read(identity[:]) // never fails
	CreateAs(b, prefix, identity, root)
}

// CreateAs is Create for the replica of a volume whose identity is given.
func CreateAs(b *kv.Batch, prefix []byte, identity [16]byte, root *volume.Node) {
	v := &Volume{prefix: prefix}
	v.writeEntry(b, volume.Position{Chain: identity}, volume.Entry{Nodes: []*volume.Node{root}}, []*volume.Node{nil})
}

// Open opens the volume under prefix.
func Open(store kv.Store, prefix []byte) (*Volume, error) {
	v := &Volume{store: store, prefix: prefix, moved: make(chan struct{})}
	head, err := store.Get(v.key(tableHead))
	if err != nil {
		return nil, fmt.Errorf("reading the volume's head: %w", err)
	}
	if v.written, err = volume.DecodePosition(head); err != nil {
		return nil, err
	}
	first, err := v.logRecord(0)
	if err != nil {
		return nil, err
	}
	v.identity, v.durable = first.position.Chain, v.written
	// What a killed process wrote may not have reached the disk yet.
	return v, store.Sync()
}

func (v *Volume) key(table byte) []byte {
	return append(append(make([]byte, 0, 80), v.prefix...), table)
}

func appendVersion(key []byte, seq uint64) []byte { return binary.BigEndian.AppendUint64(key, ^seq) }

const versionSize = 8

func versionOf(key []byte) uint64 { return ^binary.BigEndian.Uint64(key[len(key)-versionSize:]) }

func (v *Volume) nodeKey(id volume.ID) []byte { return id.AppendKey(v.key(tableNodes)) }

func (v *Volume) nameKey(l volume.Link) []byte {
	return append(append(l.Dir.AppendKey(v.key(tableNames)), l.Name...), 0)
}

// Identity tells this volume, and its restored copies, from all others.
func (v *Volume) Identity() []byte { return slices.Clone(v.identity[:]) }

// Head returns the last durable position, and a channel that is closed when
// there is a later one. Nothing past the head is ever shown to a client.
func (v *Volume) Head() (volume.Position, <-chan struct{}) {
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.durable, v.moved
}

func (v *Volume) publish(p volume.Position) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if p.Seq > v.durable.Seq {
		close(v.moved)
		v.durable, v.moved = p, make(chan struct{})
	}
}
