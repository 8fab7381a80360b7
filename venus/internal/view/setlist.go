package view

import (
	"bytes"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/sys/textfile"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// setListLink is the file in which users name the folders that are sets.
var setListLink = volume.Link{Dir: volume.Root, Name: ".cfssets"}

// largestSetList bounds the cost of matching, which every change pays.
const largestSetList = 64 << 10

// A setList is that file as it was last read. The store keeps the text, since the cache may evict it.
type setList struct {
	version  content.Ref
	patterns []string
	// problem says why the version could not be read. The patterns are then an earlier one's.
	problem error
}

// parseSetList returns patterns as in a .gitignore: with a slash a path from the top, and else a name at any depth.
func parseSetList(text []byte) (patterns []string, err error) {
	lines, err := textfile.Lines(text)
	for _, line := range lines {
		line = strings.TrimRight(strings.ReplaceAll(strings.Trim(line, `"`), `\`, "/"), "/")
		if line == "" || line[0] == '#' {
			continue
		} else if strings.Contains(line, "/") {
			line = path.Clean("/" + line)
		}
		patterns = append(patterns, line)
	}
	return patterns, err
}

// names reports whether the folder at a path is listed.
func (s *setList) names(folder string) bool {
	return slices.ContainsFunc(s.patterns, func(pattern string) bool {
		name := "/" + folder
		if pattern[0] != '/' {
			name = path.Base(name)
		}
		matched, _ := path.Match(pattern, name)
		return matched || pattern == name
	})
}

func (s *setList) load(store kv.Store) {
	if text, err := store.Get(table.Key(table.SetList)); err == nil {
		s.version = content.ChunkRef(text)
		s.patterns, _ = parseSetList(text)
	}
}

// readSetList brings the list up to date. If the cache lacks the file's content, it returns the file.
func (tx *Tx) readSetList() (uncached *volume.Node) {
	var (
		version content.Ref
		text    bytes.Buffer
	)
	n, _ := tx.Child(setListLink)
	if n != nil {
		version = n.Content
	}
	s := &tx.setList
	switch {
	case version == s.version:
		return nil
	case version.Size > largestSetList:
		s.version, s.problem = version, fmt.Errorf("it is larger than %d KiB", largestSetList>>10)
		return nil
	case content.Copy(&text, version, tx.cache.Get) != nil:
		return n
	}
	patterns, err := parseSetList(text.Bytes())
	if s.version, s.problem = version, err; err == nil {
		s.patterns = patterns
		var b kv.Batch
		b.Put(table.Key(table.SetList), text.Bytes())
		// A cache that cannot keep it fetches it again after a restart.
		_ = tx.store.Write(&b)
	}
	return nil
}

// SetList returns the file that names sets if its content is yet to be fetched, and says if it cannot be read.
func (v *View) SetList() (uncached *volume.Node, problem error) {
	v.Read(func(tx *Tx) { uncached, problem = tx.readSetList(), tx.setList.problem })
	if problem != nil {
		problem = fmt.Errorf("%s is not used: %w", setListLink.Name, problem)
	}
	return uncached, problem
}
