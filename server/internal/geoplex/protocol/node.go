// Package protocol is one site's part in keeping checksums across sites, and in
// recovering from them: section 6 of the Myriad paper. It sees a logical disk of
// opaque blocks. It starts no goroutine and sets no timer, so that a simulation can
// run it. docs/internals/geoplex.md says why it is safe.
package protocol

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"sync"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/layout"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sitepb"
	"github.com/caravanfs/caravanfs/server/internal/geoplex/sums"
)

// The tables. Package sums has 'c' and 'x', and a Medium may use capital letters.
const (
	keyState    = "s" // → State
	keyRound    = "r" // → Round, until every site has applied it
	tableBlocks = 'b' // block → its stable Version
)

// A Network carries requests to other sites.
type Network interface {
	// Exchange sends the requests, which are by site and may be nil, and waits for the outcome of each.
	Exchange(ctx context.Context, requests []*sitepb.Request) []Outcome
}

// An Outcome is a reply, or why none came.
type Outcome struct {
	Reply *sitepb.Reply
	Err   error
}

// A Medium has the content of the logical disk's blocks. A place names one version of one, and never changes.
type Medium interface {
	// Read returns verified content, or fails with kv.ErrDamaged.
	Read(block uint64, place []byte) ([]byte, error)
	// Mend durably writes again what Read should have returned.
	Mend(block uint64, place, content []byte) error
	// Genuine reports whether content is what this site might have written to a block.
	Genuine(block uint64, content []byte) bool
	// Restore durably stores blocks, and returns their places. It may add to the batch that records those.
	Restore(blocks []Write, batch *kv.Batch) ([][]byte, error)
	// Assemble follows the last Restore. It may be run again. Unless it may salvage, it fails if anything is missing.
	Assemble(salvage bool) error
}

// A Write is a new version of a block. With no place it is all zeros.
type Write struct {
	Block          uint64
	Place, Content []byte
}

// Config is what a Node runs on.
type Config struct {
	Layout  *layout.Layout
	Names   []string
	Self    int
	Table   kv.Store
	Disk    seglog.Disk
	Medium  Medium
	Network Network
	Now     func() time.Time
	// Lost says that the site is to be recovered, if the table is empty.
	Lost bool
}

// A Node is safe for concurrent use, but only one goroutine at a time may run its rounds.
type Node struct {
	Config

	// mu is never held while waiting for another site.
	mu    sync.Mutex
	state *sitepb.State // replaced, never changed
	sums  *sums.Store
	round *round
	peers []peer
	// epoch counts the changes that void what has been read from other sites.
	epoch int
	// damaged has this site's blocks that failed a read.
	damaged map[uint64]bool
	// broken is set once the table may not hold what state does.
	broken error
}

// Open takes up where the last node on the same storage stopped.
func Open(c Config) (*Node, error) {
	n := &Node{Config: c, state: new(sitepb.State), peers: make([]peer, c.Layout.Sites), damaged: map[uint64]bool{}}
	found, err := n.load([]byte(keyState), n.state)
	if err == nil && !found {
		err = n.change(nil, n.start)
	}
	if err != nil {
		return nil, err
	} else if n.sums, err = sums.Open(c.Layout, c.Self, c.Table, c.Disk, n.state.Levels); err != nil {
		return nil, err
	}
	logged := new(sitepb.Round)
	if found, err = n.load([]byte(keyRound), logged); !found || err != nil {
		return n, err
	}
	n.round = &round{Round: logged}
	return n, n.checkRound()
}

func (n *Node) start(s *sitepb.State) {
	for range n.Layout.Sites {
		s.Roster, s.Levels = append(s.Roster, new(sitepb.Member)), append(s.Levels, 0)
	}
	if s.Unclaimed, s.Restoring, s.Rebuilding = n.Lost, n.Lost, n.Lost; !n.Lost {
		s.Roster[n.Self] = &sitepb.Member{Generation: joined, Token: n.token()}
	}
}

// token only has to differ from earlier ones. That later ones are larger settles ties in the likelier way.
func (n *Node) token() uint64 { return uint64(n.Now().UnixNano()) }

func (n *Node) load(key []byte, message proto.Message) (bool, error) {
	value, err := n.Table.Get(key)
	if errors.Is(err, kv.ErrNotFound) {
		return false, nil
	}
	return err == nil, errors.Join(err, proto.Unmarshal(value, message))
}

func put(batch *kv.Batch, key []byte, message proto.Message) {
	value, _ := proto.Marshal(message) // its only strings have been through Unmarshal or ParseAddress
	batch.Put(key, value)
}

func blockKey(block uint64) []byte { return binary.BigEndian.AppendUint64([]byte{tableBlocks}, block) }

// version returns a block's entry in the map. It is zero for one that was never written.
func (n *Node) version(block uint64) (*sitepb.Version, error) {
	v := new(sitepb.Version)
	_, err := n.load(blockKey(block), v)
	return v, err
}

// Place returns where a block's stable version is.
func (n *Node) Place(block uint64) ([]byte, error) {
	v, err := n.version(block)
	return v.Place, err
}

// change makes an edit to the state durable, together with a batch, which may be nil.
func (n *Node) change(batch *kv.Batch, edit func(*sitepb.State)) error {
	if n.broken != nil {
		return n.broken
	} else if batch == nil {
		batch = new(kv.Batch)
	}
	next := proto.CloneOf(n.state)
	edit(next)
	put(batch, []byte(keyState), next)
	if err := n.Table.Write(batch); err != nil {
		return err
	} else if n.broken = n.Table.Sync(); n.broken != nil {
		return n.broken
	}
	n.state = next
	return nil
}

// locked runs work with the lock, unless the node may no longer act.
func (n *Node) locked(work func() error) error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if err := n.fault(); err != nil {
		return err
	}
	return work()
}

// A Refusal says that a data folder is no longer its site.
type Refusal struct {
	Site   string
	Reason sitepb.State_Refusal
}

func (r *Refusal) Error() string {
	switch r.Reason {
	case sitepb.State_NEWCOMER:
		return fmt.Sprintf("the site %s has joined before, with another data folder; serve that one, or if it is lost run cfs geoplex recover on an empty folder", r.Site)
	case sitepb.State_ROLLED_BACK:
		return fmt.Sprintf("this is an old copy of the site %s, and the geoplex has later data; serve the present folder, or run cfs geoplex recover on an empty one", r.Site)
	}
	return fmt.Sprintf("the site %s has been replaced by a recovery; to serve this old folder on its own, delete the folder geoplex in it", r.Site)
}

func (n *Node) fault() error {
	if n.state.Refusal != sitepb.State_NONE {
		return &Refusal{n.Names[n.Self], n.state.Refusal}
	}
	return n.broken
}

func (n *Node) refuse(reason sitepb.State_Refusal) error {
	if err := n.change(nil, func(s *sitepb.State) { s.Refusal = reason }); err != nil {
		return err
	}
	return n.fault()
}
