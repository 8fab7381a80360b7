// Package kv is the narrow, ordered key-value interface on which the server's
// volumes and the client's cache are built. It knows nothing of either.
package kv

import "errors"

var (
	// ErrNotFound says that a key has no value.
	ErrNotFound = errors.New("no such key")
	// ErrDamaged says that stored bytes failed their checksum.
	ErrDamaged = errors.New("stored data is damaged")
	// ErrUnavailable says that a store on other machines is out of reach. A write
	// that fails with it may have been applied all the same.
	ErrUnavailable = errors.New("the store is out of reach")
)

// A Store is an ordered map that is safe for concurrent use.
type Store interface {
	// Get returns a value that the caller owns, or ErrNotFound.
	Get(key []byte) ([]byte, error)
	// Has reports whether key has a value, without reading a blob.
	Has(key []byte) (bool, error)
	// Scan visits the keys in [from, to) in order until visit returns false.
	// A blob's value is nil. Both slices are valid only during the call, and
	// visit must not use the store.
	Scan(from, to []byte, visit func(key, value []byte) bool) error
	// Write applies all of a batch or none of it. Once it returns, the batch
	// survives the death of the process. A power cut keeps a prefix of the
	// batches, in the order written.
	Write(b *Batch) error
	// Sync makes every batch written so far survive a power cut, and the failover of a store that promises
	// that. This includes other processes' batches, which a read may show before they are so safe.
	Sync() error
}

// An Action is what a Change does to its key.
type Action uint8

const (
	// Put stores a small value that scans return.
	Put Action = iota + 1
	// PutBlob stores bulk content that only Get returns.
	PutBlob
	// Delete removes the key.
	Delete
	// PutStaged is a PutBlob after Shared.Stage. Its value says where the blob is.
	PutStaged
)

// A Change is one step of a Batch.
type Change struct {
	Action     Action
	Key, Value []byte
}

// A Batch is a list of changes; a later change to a key wins. The store may
// keep the keys and small values, so the caller must not reuse them. It keeps
// no blob's slice once Write has returned.
type Batch struct {
	Changes []Change
	// Topics are those whose watchers a Shared store tells of the batch.
	Topics []string
	// Need matters only to a store that holds room for a full disk.
	Need Need
}

// A Need is a batch's claim on the room that a store holds for a full disk. The zero value makes none.
type Need uint8

const (
	// Urgent is for a batch that helps to get out of a full disk.
	Urgent Need = iota + 1
	// Promised is for a batch of work that has been accepted already, and for which room was held then.
	Promised
	// Removal is for a batch that a user needs in order to delete something. It leaves room for Urgent ones.
	Removal
)

// Announce adds a topic to the batch.
func (b *Batch) Announce(topic string) { b.Topics = append(b.Topics, topic) }

// Put adds a small value to the batch.
func (b *Batch) Put(key, value []byte) { b.Changes = append(b.Changes, Change{Put, key, value}) }

// PutBlob adds bulk content to the batch.
func (b *Batch) PutBlob(key, value []byte) {
	b.Changes = append(b.Changes, Change{PutBlob, key, value})
}

// Delete adds the removal of a key to the batch.
func (b *Batch) Delete(key []byte) { b.Changes = append(b.Changes, Change{Action: Delete, Key: key}) }

// End returns the first key after all that start with prefix, which must have
// a byte below 0xff.
func End(prefix []byte) []byte {
	last := len(prefix) - 1
	for prefix[last] == 0xff {
		last--
	}
	end := append([]byte(nil), prefix[:last+1]...)
	end[last]++
	return end
}
