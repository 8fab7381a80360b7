package va

import (
	"cmp"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
)

// A Stream is a numbered series of things that a VA can carry. The log's are
// its entries, by sequence number. Each host adds packs of content to a stream
// of its own, numbered by the bytes before them.
type Stream uint64

// The fixed streams. All others are random.
const (
	rootStream Stream = iota
	Log
	firstRandom = 1 << 16
)

// NewStream draws a stream that no one else has.
func NewStream() Stream { return Stream(max(firstRandom, volume.Random())) }

// A Name is a place in a stream.
type Name struct {
	Stream Stream
	Number uint64
}

// A Span is a stream's numbers from Number up to, but without, End.
type Span struct {
	Name
	End uint64
}

// Entries is the span of the log after one sequence number, up to and with another.
func Entries(after, last uint64) Span { return Span{Name{Log, after + 1}, last + 1} }

// A Set is spans in order, none of them empty or touching another. Sets are
// shared, and never changed.
type Set []Span

func compareNames(a, b Name) int {
	return cmp.Or(cmp.Compare(a.Stream, b.Stream), cmp.Compare(a.Number, b.Number))
}

// With returns the union of s and some spans.
func (s Set) With(spans ...Span) (union Set) {
	all := slices.Concat(s, spans)
	slices.SortFunc(all, func(a, b Span) int { return compareNames(a.Name, b.Name) })
	for _, span := range all {
		switch last := len(union) - 1; {
		case span.End <= span.Number:
		case last >= 0 && union[last].Stream == span.Stream && span.Number <= union[last].End:
			union[last].End = max(union[last].End, span.End)
		default:
			union = append(union, span)
		}
	}
	return union
}

// Without returns what is in s and not in other.
func (s Set) Without(other Set) (rest Set) {
	for _, span := range s {
		for _, cut := range other {
			if cut.Stream != span.Stream || cut.End <= span.Number || cut.Number >= span.End {
				continue
			}
			if cut.Number > span.Number {
				rest = append(rest, Span{span.Name, cut.Number})
			}
			span.Number = cut.End
		}
		if span.Number < span.End {
			rest = append(rest, span)
		}
	}
	return rest
}

// Within returns what is in both s and other.
func (s Set) Within(other Set) Set { return s.Without(s.Without(other)) }

// Has reports whether a name is in the set.
func (s Set) Has(name Name) bool {
	i, found := slices.BinarySearchFunc(s, name, func(span Span, name Name) int { return compareNames(span.Name, name) })
	return found || i > 0 && s[i-1].Stream == name.Stream && name.Number < s[i-1].End
}

// HasAll reports whether a whole span is in the set.
func (s Set) HasAll(span Span) bool { return len(Set{span}.Without(s)) == 0 }

// Of returns the part of the set that is in one stream.
func (s Set) Of(stream Stream) Set {
	return slices.DeleteFunc(slices.Clone(s), func(span Span) bool { return span.Stream != stream })
}

// Packs returns the set without its log entries.
func (s Set) Packs() Set { return s.Without(s.Of(Log)) }

// Size counts the numbers in the set: entries of the log, or bytes of packs.
func (s Set) Size() (size int64) {
	for _, span := range s {
		size += int64(span.End - span.Number)
	}
	return size
}

// End returns the number after the last that the set has of a stream, or zero.
func (s Set) End(stream Stream) (end uint64) {
	for _, span := range s.Of(stream) {
		end = span.End
	}
	return end
}

// Write appends the set to a record.
func (s Set) Write(w *wire.Writer) {
	w.Uint(uint64(len(s)))
	for _, span := range s {
		span.Write(w)
		w.Uint(span.End)
	}
}

// ReadSet reverses Write.
func ReadSet(r *wire.Reader) Set {
	var spans []Span
	for range r.Count(1 << 24) {
		spans = append(spans, Span{ReadName(r), r.UpTo(1 << 62)})
	}
	return Set(nil).With(spans...)
}

// Write appends the name to a record.
func (n Name) Write(w *wire.Writer) {
	w.Uint(uint64(n.Stream))
	w.Uint(n.Number)
}

// ReadName reverses Write.
func ReadName(r *wire.Reader) Name { return Name{Stream(r.Uint()), r.UpTo(1 << 62)} }
