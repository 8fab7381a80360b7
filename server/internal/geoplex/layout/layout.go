// Package layout says which blocks of which sites protect each other, and does
// the arithmetic of their checksums. It knows nothing of versions, disks or networks.
package layout

import (
	"fmt"

	"github.com/klauspost/reedsolomon"
)

const (
	// BlockSize is the most that a block holds. A shorter one counts as padded with zeros.
	BlockSize = 64 << 10
	// MaxSites bounds a geoplex, in which every site talks to every other.
	MaxSites = 32
)

// A Layout has groups of one block from each site: Data blocks, and Checksums of them.
// Sites, groups and blocks count from zero.
type Layout struct {
	Sites, Data, Checksums int

	code reedsolomon.Encoder
	// weights[j][i] is the factor of data block i in checksum j.
	weights [][]byte
}

// New returns the layout for so many sites, of which checksums may be lost.
func New(sites, checksums int) (*Layout, error) {
	if sites < 2 || sites > MaxSites {
		return nil, fmt.Errorf("a geoplex has 2 to %d sites, not %d", MaxSites, sites)
	} else if checksums < 1 || checksums >= sites {
		return nil, fmt.Errorf("with %d sites the number of checksums is from 1 to %d, not %d", sites, sites-1, checksums)
	}
	l := &Layout{Sites: sites, Data: sites - checksums, Checksums: checksums}
	var err error
	if l.code, err = reedsolomon.New(l.Data, checksums, reedsolomon.WithMaxGoroutines(1)); err != nil {
		return nil, err
	}
	// The checksums of the identity matrix are the code's own matrix.
	shards := make([][]byte, sites)
	for i := range shards {
		if shards[i] = make([]byte, l.Data); i < l.Data {
			shards[i][i] = 1
		}
	}
	l.weights = shards[l.Data:]
	return l, l.code.Encode(shards)
}

// Group returns the group of a site's data block.
func (l *Layout) Group(site int, block uint64) uint64 {
	n, m, s := uint64(l.Data), uint64(l.Checksums), uint64(site)
	if s <= n {
		return block + m*((block+n-s)/n)
	}
	return block + s - n + m*(block/n)
}

// Block is the inverse of Group. The site must hold data in the group.
func (l *Layout) Block(site int, group uint64) uint64 {
	n, m, s := uint64(l.Data), uint64(l.Checksums), uint64(site)
	if s <= n {
		return group - m*((group+n-s)/(n+m))
	}
	return group + n - s - m*((group+n-s)/(n+m))
}

// Position returns a site's place in a group. Those below Data hold data, and the others checksums.
func (l *Layout) Position(site int, group uint64) int {
	j := (int(group%uint64(l.Sites)) - site + l.Sites) % l.Sites
	if j < l.Checksums {
		return l.Data + j
	}
	return l.Sites - 1 - j
}

// Site is the inverse of Position.
func (l *Layout) Site(position int, group uint64) int {
	j := position - l.Data
	if j < 0 {
		j = l.Sites - 1 - position
	}
	return (int(group%uint64(l.Sites)) - j + l.Sites) % l.Sites
}

// HoldsData reports whether a site's block in a group is a data block.
func (l *Layout) HoldsData(site int, group uint64) bool { return l.Position(site, group) < l.Data }

// Slot numbers a site's checksum blocks without gaps.
func (l *Layout) Slot(site int, group uint64) uint64 {
	return group/uint64(l.Sites)*uint64(l.Checksums) + uint64(l.Position(site, group)-l.Data)
}
