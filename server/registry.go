package server

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/home"
	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/rpc"
)

// The server's tables. Each volume's own lie under its prefix.
const (
	keyFormat     = "F" // → format
	keyIdentity   = "I" // → seed of the server's key
	tableUsers    = "U" // public key → user's name
	tableVolumes  = "V" // name → prefix
	tableImported = "M" // prefix, folder, name → what the last import saw there
	tablePrefixes = 'v'
)

const (
	formatMagic = "CaravanFS server data "
	format      = formatMagic + "1"
)

var (
	errUnknownKey = errors.New("the server does not accept this key; ask its administrator for a current one")
	errNoVolume   = errors.New("no such volume")
)

// A registry holds the server's identity, users and volumes.
type registry struct {
	store    kv.Store
	identity ed25519.PrivateKey

	mu      sync.Mutex
	volumes map[string]*home.Volume
}

func openRegistry(store kv.Store, adminKeyPath string) (*registry, error) {
	r := &registry{store: store, volumes: map[string]*home.Volume{}}
	stored, err := store.Get([]byte(keyFormat))
	if errors.Is(err, kv.ErrNotFound) {
		return r, r.initialise(adminKeyPath)
	} else if err != nil {
		return nil, err
	}
	if string(stored) != format {
		return nil, fmt.Errorf("the data is in another format (%.40q); upgrade cfs", stored)
	}
	seed, err := store.Get([]byte(keyIdentity))
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, fmt.Errorf("the server's identity is unreadable: %w", errors.Join(err, kv.ErrDamaged))
	}
	r.identity = ed25519.NewKeyFromSeed(seed)
	return r, nil
}

func (r *registry) initialise(adminKeyPath string) error {
	empty := true
	if err := r.store.Scan([]byte{0}, []byte{0xff}, func(_, _ []byte) bool {
		empty = false
		return false
	}); err != nil {
		return err
	}
	if !empty {
		return errors.New("this is not a server's data folder, or its first record is damaged; choose another --data, or restore it")
	}
	public, identity, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	admin, err := rpc.NewKey("admin", public)
	if err != nil {
		return err
	}
	// The key file comes first: a crash in between just starts again.
	if err := admin.Save(adminKeyPath); err != nil {
		return err
	}
	var b kv.Batch
	b.Put([]byte(keyFormat), []byte(format))
	b.Put([]byte(keyIdentity), identity.Seed())
	b.Put(append([]byte(tableUsers), admin.Public()...), []byte(admin.User))
	prefix, now := binary.BigEndian.AppendUint32([]byte{tablePrefixes}, 1), volume.TimeOf(time.Now())
	b.Put([]byte(tableVolumes+DefaultVolume), prefix)
	home.Create(&b, prefix, volume.NewRoot(volume.Attrs{
		Mode: 0o755, UID: uint32(max(0, os.Getuid())), GID: uint32(max(0, os.Getgid())), Atime: now, Mtime: now,
	}))
	if err := r.store.Write(&b); err != nil {
		return err
	}
	r.identity = identity
	return r.store.Sync()
}

// user returns the name of the user who holds key.
func (r *registry) user(key ed25519.PublicKey) (string, error) {
	name, err := r.store.Get(append([]byte(tableUsers), key...))
	if errors.Is(err, kv.ErrNotFound) {
		err = errUnknownKey
	}
	return string(name), err
}

func (r *registry) prefix(name string) ([]byte, error) {
	if volume.CheckName(name) == nil {
		if prefix, err := r.store.Get([]byte(tableVolumes + name)); !errors.Is(err, kv.ErrNotFound) {
			return prefix, err
		}
	}
	return nil, fmt.Errorf("%w: %.64q", errNoVolume, name)
}

func (r *registry) volume(name string) (*home.Volume, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if v := r.volumes[name]; v != nil {
		return v, nil
	}
	prefix, err := r.prefix(name)
	if err != nil {
		return nil, err
	}
	v, err := home.Open(r.store, prefix)
	if err == nil {
		r.volumes[name] = v
	}
	return v, err
}
