package segment

import (
	"cmp"
	"slices"
	"sync"
)

// Info is what is known of a segment without reading it.
type Info struct {
	ID     uint64
	First  uint64 // the sequence number of its first record, or 0
	End    int64  // where its records stop and its summary starts
	Size   int64  // of the file
	Live   int64  // bytes of the records not known to be dead
	Sealed bool   // it takes no more records
}

// A Catalog lists the segments as they are now. The zero value is empty.
type Catalog struct {
	mu         sync.Mutex
	segments   map[uint64]*Info
	size, live int64
}

// Add lists a segment, unless it is listed already.
func (c *Catalog) Add(info Info) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.segments == nil {
		c.segments = map[uint64]*Info{}
	}
	if c.segments[info.ID] == nil {
		c.segments[info.ID] = &info
		c.size, c.live = c.size+info.Size, c.live+info.Live
	}
}

// Remove forgets a segment.
func (c *Catalog) Remove(id uint64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if info := c.segments[id]; info != nil {
		c.size, c.live = c.size-info.Size, c.live-info.Live
		delete(c.segments, id)
	}
}

func (c *Catalog) update(id uint64, change func(*Info)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if info := c.segments[id]; info != nil {
		before := *info
		change(info)
		c.size, c.live = c.size+info.Size-before.Size, c.live+info.Live-before.Live
	}
}

// AddLive changes the count of a segment's live bytes.
func (c *Catalog) AddLive(id uint64, bytes int64) {
	c.update(id, func(info *Info) { info.Live += bytes })
}

// Get describes one segment, if it is listed.
func (c *Catalog) Get(id uint64) (Info, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if info := c.segments[id]; info != nil {
		return *info, true
	}
	return Info{}, false
}

// All describes the segments, oldest first.
func (c *Catalog) All() []Info {
	c.mu.Lock()
	all := make([]Info, 0, len(c.segments))
	for _, info := range c.segments {
		all = append(all, *info)
	}
	c.mu.Unlock()
	slices.SortFunc(all, func(a, b Info) int { return cmp.Compare(a.ID, b.ID) })
	return all
}

// Totals returns the sums of all sizes and of all live bytes.
func (c *Catalog) Totals() (size, live int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.size, c.live
}
