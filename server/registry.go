package server

import (
	"crypto/ed25519"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/rpc"
	"github.com/caravanfs/caravanfs/server/internal/accounts"
)

// The server's tables. Package accounts has 'A', and gives each volume a prefix under 'v'.
// Packages home and notes have the tables under that prefix.
const (
	keyFormat      = "F" // → format
	keyIdentity    = "I" // → seed of the server's key
	keyRegime      = "G" // → how the store is collected
	tableSharers   = "S" // a running server → time, its sharers
	tableDiscarded = "D" // prefix of a deleted volume → nothing, until its data is gone
)

const (
	formatMagic = "CaravanFS server data "
	format      = formatMagic + "4"
	firstUser   = "admin"
)

// olderFormats are read as they are, but their programs could not read later records. The first is the first release's.
var olderFormats = []string{formatMagic + "2", formatMagic + "3"}

// A registry holds the server's identity, and opens its volumes.
type registry struct {
	store    kv.Shared
	book     *accounts.Book
	identity ed25519.PrivateKey

	opening kv.Locks
	mu      sync.Mutex
	volumes map[uint32]*home.Volume
}

func openRegistry(store kv.Shared, adminKeyPath string, logger *slog.Logger) (*registry, error) {
	r := &registry{store: store, book: accounts.NewBook(store, logger), volumes: map[uint32]*home.Volume{}}
	if err := r.book.AskWitness(); err != nil {
		return nil, err
	}
	// Of several servers that start at once on an empty store, one fills it.
	if err := r.book.Update(func(c *accounts.Change, tx kv.Store) error {
		stored, err := tx.Get([]byte(keyFormat))
		if errors.Is(err, kv.ErrNotFound) {
			return initialise(c, tx, adminKeyPath)
		} else if slices.Contains(olderFormats, string(stored)) {
			c.Batch.Need = kv.Urgent
			c.Batch.Put([]byte(keyFormat), []byte(format))
		} else if err != nil {
			return err
		}
		return checkFormat(stored)
	}); err != nil {
		return nil, err
	}
	seed, err := store.Get([]byte(keyIdentity))
	if err != nil || len(seed) != ed25519.SeedSize {
		return nil, fmt.Errorf("the server's identity is unreadable: %w", errors.Join(err, kv.ErrDamaged))
	}
	r.identity = ed25519.NewKeyFromSeed(seed)
	return r, nil
}

// checkFormat fails unless records in the stored format can be read as they are, as those in a backup must be.
func checkFormat(stored []byte) error {
	if string(stored) != format && !slices.Contains(olderFormats, string(stored)) {
		return fmt.Errorf("the data is in another format (%.40q); upgrade cfs", stored)
	}
	return nil
}

func initialise(c *accounts.Change, tx kv.Store, adminKeyPath string) error {
	empty := true
	if err := tx.Scan([]byte{0}, []byte{0xff}, func(_, _ []byte) bool {
		empty = false
		return false
	}); err != nil {
		return err
	}
	if !empty {
		return notAServer(tx)
	}
	_, identity, err := ed25519.GenerateKey(nil)
	if err != nil {
		return err
	}
	c.Batch.Put([]byte(keyFormat), []byte(format))
	c.Batch.Put([]byte(keyIdentity), identity.Seed())
	if err := createVolume(c, DefaultVolume, 0, uint32(max(0, os.Getuid())), uint32(max(0, os.Getgid()))); err != nil {
		return err
	}
	// A key that is there already may be the only one of another store.
	if _, err := os.Lstat(adminKeyPath); err == nil {
		if err := os.Rename(adminKeyPath, adminKeyPath+time.Now().UTC().Format(".before-20060102T150405.000")); err != nil {
			return err
		}
	}
	return issueAdminKey(c, identity, adminKeyPath)
}

// issueAdminKey writes the file before the change: after a crash in between, just start again.
func issueAdminKey(c *accounts.Change, identity ed25519.PrivateKey, path string) error {
	key, err := rpc.NewKey(firstUser, identity.Public().(ed25519.PublicKey))
	if err == nil {
		err = c.Reinstate(accounts.User{Name: firstUser, Administrator: true}, key.Public())
	}
	if err != nil {
		return err
	}
	return key.Save(path)
}

func createVolume(c *accounts.Change, name string, quota int64, uid, gid uint32) error {
	v, err := c.AddVolume(name, quota)
	if err == nil {
		now := volume.TimeOf(time.Now())
		home.Create(&c.Batch, v.Prefix(), volume.NewRoot(volume.Attrs{Mode: 0o755, UID: uid, GID: gid, Atime: now, Mtime: now}))
	}
	return err
}

func (r *registry) entry(name string) (accounts.Volume, error) {
	d, err := r.book.Recent()
	if err != nil {
		return accounts.Volume{}, err
	}
	return d.Volume(name)
}

func (r *registry) volume(name string) (*home.Volume, error) {
	entry, err := r.entry(name)
	if err != nil {
		return nil, err
	}
	return r.open(entry)
}

func (r *registry) open(entry accounts.Volume) (*home.Volume, error) {
	// A store that hangs must not hold up the volumes that are open.
	defer r.opening.Lock(string(entry.Prefix()))()
	r.mu.Lock()
	v := r.volumes[entry.Number]
	r.mu.Unlock()
	if v != nil && !errors.Is(v.Err(), kv.ErrUnavailable) {
		return v, nil
	} else if v != nil {
		v.Close()
	}
	v, err := home.Open(r.store, entry.Prefix())
	if err == nil {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.volumes[entry.Number] = v
	}
	return v, err
}

func (r *registry) forget(entry accounts.Volume) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if v := r.volumes[entry.Number]; v != nil {
		v.Close()
	}
	delete(r.volumes, entry.Number)
}
