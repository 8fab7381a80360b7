package index

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// maxWitnesses is how many files are read to confirm a change of time zone.
const maxWitnesses = 8

// A standing says how far an entry's hashes can be trusted.
type standing uint8

const (
	unhashed standing = iota
	// trusted entries have hashes from the caller, or are as the previous index has them.
	trusted
	// shifted entries have the previous hashes, and a time that FAT explains.
	shifted
)

// A reusePlan decides which files must be read.
type reusePlan struct {
	entries   []Entry
	standings []standing
}

// planReuse copies into entries the hashes that old has for the same files.
func planReuse(entries []Entry, old *Index, rehash bool) *reusePlan {
	p := &reusePlan{entries, make([]standing, len(entries))}
	shifts := make([]time.Duration, len(entries))
	votes := map[time.Duration]int{}
	at := 0
	for i := range old.Len() {
		was := old.Entry(i)
		for at < len(entries) && entries[at].Path != was.Path && comparePaths(entries[at].Path, was.Path) < 0 {
			at++
		}
		if at == len(entries) || entries[at].Path != was.Path {
			continue
		}
		e := &entries[at]
		e.Origin, e.Offset = was.Origin, was.Offset
		if shift, ok := zoneShift(was.ModTime, e.ModTime, old.Built); ok && e.Size == was.Size && !rehash {
			e.Digest, e.SHA1, e.Chunks = was.Digest, was.SHA1, was.Chunks
			p.standings[at], shifts[at] = shifted, shift
			if toNanos(was.ModTime) == toNanos(e.ModTime) {
				p.standings[at] = trusted
			}
			votes[shift]++
		}
		at++
	}
	// A time zone moves all files alike. One that is out of step was edited.
	var zone time.Duration
	for shift, n := range votes {
		if n > votes[zone] {
			zone = shift
		}
	}
	for i, shift := range shifts {
		if shift != zone {
			p.standings[i] = unhashed
		}
	}
	return p
}

// adopt takes over what the caller knows about the files.
func (p *reusePlan) adopt(known []Entry) error {
	for _, k := range known {
		if k.Size <= content.ChunkSize {
			k.Chunks = nil
		}
		if int64(len(k.Chunks)) != listedChunks(k.Size) || len(k.Origin) > maxPath ||
			k.Offset < 0 || k.Offset > content.MaxSize || k.Offset%content.ChunkSize != 0 {
			return fmt.Errorf("%s: the known entry has impossible chunks, origin or offset", k.Path)
		}
		i, ok := slices.BinarySearchFunc(p.entries, k.Path, func(e Entry, path string) int { return comparePaths(e.Path, path) })
		if !ok {
			continue
		}
		if e := &p.entries[i]; e.Size == k.Size && e.ModTime.Equal(k.ModTime) {
			*e, p.standings[i] = k, trusted
		} else {
			e.Origin, e.Offset, p.standings[i] = k.Origin, k.Offset, unhashed
		}
	}
	return nil
}

// carryOut hashes what is new, and a few of the shifted files as witnesses for the rest.
func (p *reusePlan) carryOut(ctx context.Context, h hasher) error {
	var witnesses, others []*Entry
	var expected []content.Digest
	suspects := p.with(shifted)
	stride := max(16, (len(suspects)+maxWitnesses-1)/maxWitnesses)
	for i, e := range suspects {
		if i%stride == 0 {
			witnesses, expected = append(witnesses, e), append(expected, e.Digest)
		} else {
			others = append(others, e)
		}
	}
	if err := h.hashAll(ctx, append(p.with(unhashed), witnesses...)); err != nil {
		return err
	}
	for i, e := range witnesses {
		if e.Digest != expected[i] {
			return h.hashAll(ctx, others)
		}
	}
	return nil
}

func (p *reusePlan) with(s standing) []*Entry {
	var found []*Entry
	for i := range p.entries {
		if p.standings[i] == s {
			found = append(found, &p.entries[i])
		}
	}
	return found
}
