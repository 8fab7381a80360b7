// Package accounts keeps a server's users, keys, volumes' names and rights in
// its store, which other servers may share. It knows nothing of calls, or of
// what volumes hold.
package accounts

import (
	"crypto/ed25519"
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/caravanfs/caravanfs/internal/core/access"
)

// The kinds of error.
var (
	ErrUnknownKey = errors.New("the server does not accept this key; ask its administrator for a current one")
	ErrEndedKey   = errors.New("this key has been revoked or replaced; ask the server's administrator for a current one")
	ErrSuspended  = errors.New("this user is suspended, since the server was put back to an earlier state; " +
		"ask its administrator to run cfs user resume")
	ErrNoVolume  = errors.New("no such volume")
	ErrNoUser    = errors.New("no such user")
	ErrTaken     = errors.New("exists already")
	ErrInvalid   = errors.New("not valid")
	ErrLastAdmin = errors.New("the server would have no administrator left; add another first")
)

// A User is known by any of their keys.
type User struct {
	Name string
	// Administrator is of the server, and so of every volume.
	Administrator bool
	Revoked       bool
	// Suspended users keep their keys and rights, and can use neither.
	Suspended bool
}

// A Key is remembered after it has ended, so that it can never come back.
type Key struct {
	Public ed25519.PublicKey
	User   string
	Added  time.Time
	// Ended holds whatever a clock says. Until, unless zero, is when a replaced key will end.
	Ended bool
	Until time.Time
}

func (k Key) worksAt(now time.Time) bool {
	return !k.Ended && (k.Until.IsZero() || now.Before(k.Until))
}

// A Volume is a name for the data under a prefix.
type Volume struct {
	Name string
	// Number is never used again, so a new volume inherits nothing from one of the same name.
	Number uint32
	// Quota is in bytes, or zero for none.
	Quota int64
}

// Prefix starts the keys of all the volume's data.
func (v Volume) Prefix() []byte {
	return binary.BigEndian.AppendUint32([]byte{tableVolumeData}, v.Number)
}

// SplitKey cuts a key of a volume's data after the prefix. For any other key it returns nothing.
func SplitKey(key []byte) (prefix, rest []byte) {
	const prefixSize = 1 + 4
	if len(key) < prefixSize || key[0] != tableVolumeData {
		return nil, nil
	}
	return key[:prefixSize], key[prefixSize:]
}

// A Grant is one user's right to a volume.
type Grant struct {
	User  User
	Right access.Right
}

type holding struct {
	volume uint32
	user   string
}

// A Directory is all the accounts at one moment. It never changes.
type Directory struct {
	edition string
	// putBack says that the store has lost changes, and that the users are suspended here but not yet there.
	putBack    bool
	lastVolume uint32
	users      map[string]User
	keys       map[string]Key
	volumes    map[string]Volume
	rights     map[holding]access.Right
}

// Holder returns the user whom a key stands for. With ErrEndedKey or ErrSuspended it has only the name.
func (d *Directory) Holder(public ed25519.PublicKey, now time.Time) (User, error) {
	key, known := d.keys[string(public)]
	user, exists := d.users[key.User]
	if !known || !exists {
		return User{}, ErrUnknownKey
	} else if user.Revoked || !key.worksAt(now) {
		return User{Name: user.Name}, ErrEndedKey
	} else if user.Suspended {
		return User{Name: user.Name}, ErrSuspended
	}
	return user, nil
}

// Replaced reports whether a key has a successor, though it may still work.
func (d *Directory) Replaced(public ed25519.PublicKey) bool {
	return !d.keys[string(public)].Until.IsZero()
}

// Users returns them all, by name.
func (d *Directory) Users() []User {
	return slices.SortedFunc(maps.Values(d.users), func(a, b User) int { return strings.Compare(a.Name, b.Name) })
}

// Keys returns each user's keys that work, newest first.
func (d *Directory) Keys(now time.Time) map[string][]Key {
	keys := map[string][]Key{}
	for _, key := range slices.SortedFunc(maps.Values(d.keys), func(a, b Key) int { return b.Added.Compare(a.Added) }) {
		if key.worksAt(now) {
			keys[key.User] = append(keys[key.User], key)
		}
	}
	return keys
}

// KeysAdded counts those that a user has been given since a time.
func (d *Directory) KeysAdded(user string, since time.Time) (count int) {
	for _, key := range d.keys {
		if key.User == user && key.Added.After(since) {
			count++
		}
	}
	return count
}

// Volume finds one by name.
func (d *Directory) Volume(name string) (Volume, error) {
	v, exists := d.volumes[name]
	if !exists {
		return v, fmt.Errorf("%w: %.64q; see cfs volume list", ErrNoVolume, name)
	}
	return v, nil
}

// Volumes returns them all, by name.
func (d *Directory) Volumes() []Volume {
	return slices.SortedFunc(maps.Values(d.volumes), func(a, b Volume) int { return strings.Compare(a.Name, b.Name) })
}

// Right returns what a user may do with a volume.
func (d *Directory) Right(user User, v Volume) access.Right {
	if user.Revoked {
		return access.NoRight
	} else if user.Administrator {
		return access.MayAdminister
	}
	return d.rights[holding{v.Number, user.Name}]
}

// Grants returns all who have any right to a volume, by name.
func (d *Directory) Grants(v Volume) (grants []Grant) {
	for _, user := range d.Users() {
		if right := d.Right(user, v); right != access.NoRight {
			grants = append(grants, Grant{user, right})
		}
	}
	return grants
}

const longestName = 64

// checkName keeps names fit for command lines, addresses of mounts and logs.
func checkName(what, name, punctuation string) error {
	valid := name != "" && len(name) <= longestName
	for i, r := range name {
		valid = valid && (unicode.IsLetter(r) || unicode.IsDigit(r) || i > 0 && (unicode.IsMark(r) || strings.ContainsRune(punctuation, r)))
	}
	if !valid {
		return fmt.Errorf("%.80q is %w as the name of a %s; use up to %d bytes of letters and digits, and after the first also any of %s", name, ErrInvalid, what, longestName, punctuation)
	}
	return nil
}
