package accounts

import (
	"crypto/ed25519"
	"fmt"
	"math"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/access"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// A Change gathers one atomic update. Its Directory shows the accounts as they were before.
type Change struct {
	*Directory
	// Batch may be given other rows that must be written along.
	Batch kv.Batch
	// Write may be replaced, to write the batch within another lock too.
	Write func(*kv.Batch) error
	now   time.Time
}

func (c *Change) user(name string) (User, error) {
	user, exists := c.users[name]
	if !exists {
		return user, fmt.Errorf("%w: %.64q; see cfs user list", ErrNoUser, name)
	}
	return user, nil
}

func (c *Change) activeUser(name string) (User, error) {
	user, err := c.user(name)
	if user.Revoked {
		err = fmt.Errorf("%w: %q has been revoked; add the user again first", ErrNoUser, name)
	}
	return user, err
}

// AddUser adds one with no rights. The name may be that of a revoked user.
func (c *Change) AddUser(name string, key ed25519.PublicKey, administrator bool) error {
	if err := checkName("user", name, "._-@+"); err != nil {
		return err
	} else if user, exists := c.users[name]; exists && !user.Revoked {
		return fmt.Errorf("the user %q %w; for a new key run cfs user rotate", name, ErrTaken)
	}
	return c.Reinstate(User{Name: name, Administrator: administrator}, key)
}

// Reinstate makes a user as given, whatever was there, with key as the only one.
func (c *Change) Reinstate(user User, key ed25519.PublicKey) error {
	putUser(&c.Batch, user)
	return c.replaceKeys(user.Name, key, 0)
}

// RotateKey gives a user a new key. The others end after grace, or when they would have before.
func (c *Change) RotateKey(name string, key ed25519.PublicKey, grace time.Duration) error {
	if _, err := c.activeUser(name); err != nil {
		return err
	}
	return c.replaceKeys(name, key, grace)
}

func (c *Change) replaceKeys(name string, key ed25519.PublicKey, grace time.Duration) error {
	if len(key) != ed25519.PublicKeySize {
		return fmt.Errorf("the key is %w", ErrInvalid)
	} else if _, known := c.keys[string(key)]; known {
		return fmt.Errorf("that key %w; make a new one", ErrTaken)
	}
	c.endKeys(name, grace)
	putKey(&c.Batch, Key{Public: key, User: name, Added: c.now})
	return nil
}

func (c *Change) endKeys(name string, grace time.Duration) {
	for _, key := range c.keys {
		if key.User != name || key.Ended {
			continue
		}
		if until := c.now.Add(grace); key.Until.IsZero() || until.Before(key.Until) {
			key.Until = until
		}
		key.Ended = !key.Until.After(c.now)
		putKey(&c.Batch, key)
	}
}

// Revoke ends a user's keys and rights.
func (c *Change) Revoke(name string) error {
	user, err := c.user(name)
	if err != nil {
		return err
	}
	if user.Administrator && !c.hasAdministratorBesides(name) {
		return ErrLastAdmin
	}
	c.revoke(name)
	return nil
}

func (c *Change) revoke(name string) {
	putUser(&c.Batch, User{Name: name, Revoked: true})
	c.endKeys(name, 0)
	c.dropRights(func(h holding) bool { return h.user == name })
}

func (c *Change) hasAdministratorBesides(name string) bool {
	for _, user := range c.users {
		if user.Administrator && !user.Suspended && user.Name != name {
			return true
		}
	}
	return false
}

func (c *Change) dropRights(match func(holding) bool) {
	for h := range c.rights {
		if match(h) {
			c.Batch.Delete(h.key())
		}
	}
}

// AddVolume names a new prefix. The caller puts the volume under it.
func (c *Change) AddVolume(name string, quota int64) (Volume, error) {
	if err := checkName("volume", name, "._-+"); err != nil {
		return Volume{}, err
	} else if _, exists := c.volumes[name]; exists {
		return Volume{}, fmt.Errorf("the volume %q %w; choose another name", name, ErrTaken)
	} else if c.lastVolume == math.MaxUint32 {
		return Volume{}, fmt.Errorf("a further volume is %w: their numbers have run out", ErrInvalid)
	}
	v := Volume{Name: name, Number: c.lastVolume + 1}
	putNumber(&c.Batch, rowKeyOf(rowLastVolume, ""), uint64(v.Number))
	return v, c.putWithQuota(v, quota)
}

// SetQuota changes a volume's, also to less than it holds.
func (c *Change) SetQuota(name string, quota int64) error {
	v, err := c.Volume(name)
	if err != nil {
		return err
	}
	return c.putWithQuota(v, quota)
}

func (c *Change) putWithQuota(v Volume, quota int64) error {
	if v.Quota = quota; quota < 0 {
		return fmt.Errorf("the quota is %w", ErrInvalid)
	}
	putVolume(&c.Batch, v)
	return nil
}

// RemoveVolume frees a volume's name and ends all rights to it. Its data is the caller's concern.
func (c *Change) RemoveVolume(v Volume) {
	c.Batch.Delete(rowKeyOf(rowVolume, v.Name))
	c.dropRights(func(h holding) bool { return h.volume == v.Number })
}

// SetRight replaces a user's right to a volume.
func (c *Change) SetRight(volume, name string, right access.Right) error {
	v, err := c.Volume(volume)
	if err != nil {
		return err
	}
	switch user, err := c.activeUser(name); {
	case user.Revoked && right == access.NoRight:
	case err != nil:
		return err
	case !right.Valid():
		return fmt.Errorf("%v is %w", right, ErrInvalid)
	case user.Administrator && right != access.MayAdminister:
		return fmt.Errorf("a lesser right is %w for %q, who administers the server and so every volume", ErrInvalid, name)
	case right == access.NoRight:
		c.Batch.Delete(holding{v.Number, name}.key())
	default:
		putNumber(&c.Batch, holding{v.Number, name}.key(), uint64(right))
	}
	return nil
}
