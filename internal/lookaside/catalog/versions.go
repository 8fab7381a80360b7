package catalog

import (
	"cmp"
	"hash/maphash"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/spelling"
)

const (
	// maxNamesakes bounds the work for a name as common as index.js.
	maxNamesakes = 8192
	maxVersions  = 4
)

// A Version is a device's copy of a file: one entry, or its parts in order.
type Version []index.Entry

// PartAt returns the part that holds offset, or the last one before it.
func (v Version) PartAt(offset int64) index.Entry {
	part := v[0]
	for _, e := range v[1:] {
		if e.Offset <= offset {
			part = e
		}
	}
	return part
}

// Chunks returns the digests of the chunks up to the first missing part.
func (v Version) Chunks() []content.Digest {
	if len(v) == 1 && v[0].Offset == 0 {
		return v[0].Chunks
	}
	var chunks []content.Digest
	for _, part := range v {
		switch {
		case part.Offset != int64(len(chunks))*content.ChunkSize:
			return chunks
		case part.Chunks == nil:
			chunks = append(chunks, part.Digest)
		default:
			chunks = append(chunks, part.Chunks...)
		}
	}
	return chunks
}

// Versions returns the files that may be versions of the one at path in the
// volume, likeliest first.
//
// The device may hold the tree under another folder, or hold only a subtree, so
// paths are compared from their ends: the longer the agreement the better.
func (c *Catalog) Versions(path string) []Version {
	matches := c.match(c.tails, path, 2)
	if len(matches) == 0 {
		matches = c.match(c.names, path, 1)
		// A shared name means little, unless it is the only one or ends a whole path.
		if len(matches) > 1 && strings.Contains(path, "/") {
			matches = slices.DeleteFunc(matches, func(m match) bool { return m.leftOver > 0 })
		}
	}
	slices.SortStableFunc(matches, func(a, b match) int {
		return cmp.Or(b.agreeing-a.agreeing, a.respelled-b.respelled, a.leftOver-b.leftOver)
	})
	var versions []Version
	for _, m := range matches {
		e := c.Entry(m.entry)
		i := slices.IndexFunc(versions, func(v Version) bool { return e.Origin != "" && v[0].Origin == e.Origin })
		switch {
		case i >= 0:
			versions[i] = append(versions[i], e)
		case m.agreeing == matches[0].agreeing && len(versions) < maxVersions:
			versions = append(versions, Version{e})
		}
	}
	for _, v := range versions {
		slices.SortFunc(v, func(a, b index.Entry) int { return cmp.Compare(a.Offset, b.Offset) })
	}
	return versions
}

// A match counts the names in an entry's path, by how they compare with the wanted path's.
type match struct{ entry, agreeing, respelled, leftOver int }

// match returns the entries whose last names agree with those of path.
func (c *Catalog) match(table func() *chains, path string, names int) []match {
	hash, ok := hashEnding(path, names)
	if !ok {
		return nil
	}
	var matches []match
	for i := range table().find(hash) {
		if m := compare(standsFor(c.Entry(i)), path); m.agreeing >= names {
			m.entry = i
			if matches = append(matches, m); len(matches) == maxNamesakes {
				break
			}
		}
	}
	return matches
}

func compare(have, want string) (m match) {
	for have != "" && want != "" {
		haveRest, haveName := cutLast(have)
		wantRest, wantName := cutLast(want)
		if haveName != wantName {
			if spelling.Key(haveName) != spelling.Key(wantName) {
				break
			}
			m.respelled++
		}
		m.agreeing++
		have, want = haveRest, wantRest
	}
	if have != "" {
		m.leftOver = 1 + strings.Count(have, "/")
	}
	return m
}

// hashEnding hashes the last names of a path, if it has that many.
func hashEnding(path string, names int) (uint64, bool) {
	var hash uint64
	for range names {
		if path == "" {
			return 0, false
		}
		var name string
		path, name = cutLast(path)
		hash = hash*31 + maphash.String(seed, spelling.Key(name))
	}
	return hash, true
}

func cutLast(path string) (rest, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

func standsFor(e index.Entry) string { return cmp.Or(e.Origin, e.Path) }
