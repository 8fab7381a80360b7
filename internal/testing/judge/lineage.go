package judge

import (
	"maps"
	"slices"
)

// A lineage says which contents are versions of one file.
type lineage struct {
	// family leads from a content towards the one that stands for all its relatives.
	family map[string]string
	// next has the contents that replaced each, and writes counts the steps that wrote each.
	next   map[string][]string
	writes map[string]int
}

func newLineage() lineage {
	return lineage{map[string]string{}, map[string][]string{}, map[string]int{}}
}

func (l *lineage) clone() lineage {
	return lineage{maps.Clone(l.family), maps.Clone(l.next), maps.Clone(l.writes)}
}

func (l *lineage) note(s *step) {
	if s.wrote == "" {
		return
	}
	l.writes[s.wrote]++
	if s.replaced == "" {
		return
	}
	l.next[s.replaced] = append(slices.Clip(l.next[s.replaced]), s.wrote)
	if one, other := l.head(s.wrote), l.head(s.replaced); one != other {
		l.family[one] = other
	}
}

func (l *lineage) head(data string) string {
	for l.family[data] != "" {
		data = l.family[data]
	}
	return data
}

// related reports whether two contents may be versions of one file.
func (l *lineage) related(a, b string) bool { return a != "" && b != "" && l.head(a) == l.head(b) }

// from returns a content and all that has come of it by writing.
func (l *lineage) from(data string) []string {
	line := []string{data}
	for i := 0; i < len(line); i++ {
		for _, next := range l.next[line[i]] {
			if !slices.Contains(line, next) {
				line = append(line, next)
			}
		}
	}
	return line
}

// unique reports whether each version of a file was written only once, so that its content tells which file it is.
func (l *lineage) unique(data string) bool {
	for other, writes := range l.writes {
		if writes > 1 && l.related(other, data) {
			return false
		}
	}
	return true
}
