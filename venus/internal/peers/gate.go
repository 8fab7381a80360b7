package peers

import (
	"bytes"
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"maps"
	"sync"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/net/ticket"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/rpc/pb"
	"github.com/caravanfs/caravanfs/venus/internal/peers/routing"
)

var errOtherVolume = errors.New("the two mounts are of different volumes")

// An Identity says who is at the other end of a connection, in either direction.
type Identity struct {
	User string
	// Own says that it holds this host's own key, and so may see pending work.
	Own bool
	// expires is zero for the user's own hosts.
	expires time.Time
}

func (who Identity) lapsed() bool { return !who.Own && !time.Now().Before(who.expires) }

// idOf depends on the key, so that no user can pose as another's host.
func idOf(key ed25519.PublicKey, nonce uint64) routing.ID {
	sum := blake3.Sum256(binary.LittleEndian.AppendUint64(bytes.Clone(key), nonce))
	return routing.ID(binary.LittleEndian.Uint64(sum[:]) | 1<<63)
}

// A gate judges who may read the volume.
type gate struct {
	key    *rpc.Key
	papers Papers

	mu sync.Mutex
	// admitted has those who have called Meet, by their keys.
	admitted map[string]Identity
}

func newGate(key *rpc.Key, papers Papers) *gate {
	return &gate{key: key, papers: papers, admitted: map[string]Identity{}}
}

func (g *gate) credentials() *pb.Credentials {
	return &pb.Credentials{Volume: g.papers.Volume(), Ticket: g.papers.Ticket()}
}

// keep saves a ticket from the home, unless the one that it has is as good.
func (g *gate) keep(signed []byte) error {
	const almost = ticket.Life - time.Hour/2
	if _, err := ticket.Check(g.papers.Ticket(), g.key.Server, g.key.Public(), g.papers.Volume(), time.Now().Add(almost)); err == nil {
		return nil
	}
	return g.papers.SaveTicket(signed)
}

// judge takes a key that TLS has proved, and what its holder shows.
func (g *gate) judge(key ed25519.PublicKey, shown *pb.Credentials) (Identity, error) {
	volume := g.papers.Volume()
	if len(volume) == 0 {
		return Identity{}, errOtherVolume
	}
	if !g.key.Public().Equal(key) {
		t, err := ticket.Check(shown.GetTicket(), g.key.Server, key, volume, time.Now())
		return Identity{User: t.User, expires: t.Expires}, err
	}
	if !bytes.Equal(shown.GetVolume(), volume) {
		return Identity{}, errOtherVolume
	}
	return Identity{User: g.key.User, Own: true}, nil
}

// admit is judge for a caller, whose later calls then need show nothing.
func (g *gate) admit(key ed25519.PublicKey, shown *pb.Credentials) error {
	who, err := g.judge(key, shown)
	if err != nil {
		return err
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	maps.DeleteFunc(g.admitted, func(_ string, other Identity) bool { return other.lapsed() })
	// Another host of the same user may have shown a later ticket.
	if !g.admitted[string(key)].expires.After(who.expires) {
		g.admitted[string(key)] = who
	}
	return nil
}

func (g *gate) recognise(key ed25519.PublicKey) (Identity, bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	who := g.admitted[string(key)]
	return who, !who.lapsed()
}
