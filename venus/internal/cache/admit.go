package cache

import (
	"context"
	"errors"
	"syscall"

	"github.com/caravanfs/caravanfs/internal/store/seglog/disk"
)

// Another program may fill the disk at any moment. So a change is admitted only once the log holds the room
// to store it and to deliver it. That room has three parts: the bytes that were accepted and are still in memory,
// what the results of the pending operations will take, and a margin for seals, cleaning and urgent changes.

// A Change is a kind of change, by how badly it needs to be admitted.
type Change int

// The kinds of change.
const (
	// NewWork can be refused without harm, and needs the whole margin to be held.
	NewWork Change = iota
	// WriteBack comes from a mapping and cannot report an error. It may use three quarters of the margin.
	WriteBack
	// Removal makes room in the end, so it goes on when all else is refused.
	Removal
)

// eighthsOfMargin says how much of the margin each kind of change may use.
var eighthsOfMargin = [...]int64{NewWork: 0, WriteBack: 6, Removal: 7}

// HoldRoom starts to hold room on the disk, and must come before Run and Admit. Buffered returns the bytes that
// have been accepted and are not in the log yet. It is called before every write to the log, and must take no lock.
func (c *Cache) HoldRoom(margin int64, buffered func() int64) {
	c.margin = margin
	c.log.SetHeadroom(func() (int64, int64) { return buffered(), margin + c.owed.Load() })
}

// Owe adds to the room that is held for the results of pending operations, or with a negative number takes from it.
func (c *Cache) Owe(bytes int64) {
	owed := c.owed.Add(bytes)
	// What has been delivered can be evicted, to make up for the room that its delivery has used.
	if bytes < 0 && c.log.Reserved() < c.margin+owed {
		c.crowded.Raise()
	}
}

// Admit holds room on the disk for a change that will buffer so many bytes, or fails with ENOSPC. It may evict,
// but never waits for uploads. What it has admitted must be stored by Keep, or in a kv.Promised batch.
func (c *Cache) Admit(change Change, bytes int64) error {
	extra := bytes - c.margin/8*eighthsOfMargin[change]
	err := c.log.Hold(extra)
	// The caller may hold a lock that whoever has paused eviction is waiting for.
	if disk.IsFull(err) && c.pausing.TryRLock() {
		c.relieve()
		c.pausing.RUnlock()
		err = c.log.Hold(extra)
	}
	if disk.IsFull(err) {
		return syscall.ENOSPC
	}
	return err
}

// A standstill is a state of the cache. While it lasts, a second attempt to free room would fare no better.
type standstill struct {
	seq              uint64
	pinned, retained int64
}

// relieve frees what it can of a disk that is too full for the log to hold its room.
func (c *Cache) relieve() {
	// A smaller open segment is not worth ending.
	const least = 64 << 10
	c.evicting.Lock()
	defer c.evicting.Unlock()
	u := c.Usage()
	if c.relieved == (standstill{c.log.Seq(), u.Pinned, u.Retained}) {
		return
	}
	open := c.log.Usage().Disk
	for _, segment := range c.log.Segments() {
		open -= segment.Size
	}
	if open >= least {
		c.log.Seal()
	}
	_, err := c.log.Reclaim(context.Background())
	if err = errors.Join(err, c.evictExcess()); err != nil {
		c.logger.Debug("cannot free room on the cache's disk", "error", err)
	}
	c.relieved = standstill{c.log.Seq(), u.Pinned, u.Retained}
}
