package writes

import (
	"bytes"
	"fmt"
	"hash/maphash"
	"slices"
	"testing"
)

// A shadow knows what one file must hold, and what a crash may leave of it.
type shadow struct {
	data []byte
	// saves has the content at the last close or fsync that succeeded, and at each later one that may have.
	saves [][]byte
	// edits has what was written since the first of those, and sizes each size that the file has had.
	edits []edit
	sizes []int
	// versions has the hash of every save, since those are all that other hosts may see.
	versions map[uint64]bool
}

type edit struct {
	at   int
	data []byte
}

var hashSeed = maphash.MakeSeed()

func newShadow(data []byte) *shadow {
	s := &shadow{data: data, saves: [][]byte{nil}, versions: map[uint64]bool{}}
	s.saved()
	return s
}

// write keeps data, which must not change afterwards.
func (s *shadow) write(data []byte, at int) {
	if len(data) == 0 {
		return
	}
	s.grow(at + len(data))
	copy(s.data[at:], data)
	s.mayHaveWritten(data, at)
}

// mayHaveWritten notes a call that the daemon did not live to answer.
func (s *shadow) mayHaveWritten(data []byte, at int) {
	s.edits = append(s.edits, edit{at, data})
	s.sizes = append(s.sizes, max(len(s.data), at+len(data)))
}

func (s *shadow) grow(size int) {
	if size > len(s.data) {
		s.truncate(size)
	}
}

// zeros is as long as the largest file.
var zeros = make([]byte, 12*mib)

func (s *shadow) truncate(size int) {
	s.mayHaveTruncated(size)
	if size < len(s.data) {
		s.data = s.data[:size]
	} else {
		s.data = append(s.data, zeros[:size-len(s.data)]...)
	}
}

func (s *shadow) mayHaveTruncated(size int) {
	from, to := min(size, len(s.data)), max(size, len(s.data))
	s.edits = append(s.edits, edit{from, zeros[:to-from]})
	s.sizes = append(s.sizes, size)
}

func (s *shadow) saved() {
	s.saves = [][]byte{append(s.saves[0][:0], s.data...)}
	s.edits, s.sizes = nil, []int{len(s.data)}
	s.versions[maphash.Bytes(hashSeed, s.data)] = true
}

func (s *shadow) mayHaveSaved() {
	if !bytes.Equal(s.data, s.saves[len(s.saves)-1]) {
		s.saves = append(s.saves, slices.Clone(s.data))
		s.versions[maphash.Bytes(hashSeed, s.data)] = true
	}
}

func (s *shadow) isVersion(data []byte) bool { return s.versions[maphash.Bytes(hashSeed, data)] }

// judgeRecovered judges what has the file's name after a crash: a save, or a save and what was appended to it.
func (s *shadow) judgeRecovered(got []byte) error {
	if !slices.ContainsFunc(s.saves, func(save []byte) bool { return bytes.HasPrefix(got, save) }) {
		save := s.saves[0]
		return fmt.Errorf("it is not its last save: %w", compare(got[:min(len(got), len(save))], save, 0))
	}
	return s.judgeUnfinished(got)
}

// judgeUnfinished judges a version that a crash cut short. The kernel writes mapped
// pages back in any order, so all that holds is that each byte was there at some time.
func (s *shadow) judgeUnfinished(got []byte) error {
	if len(got) < slices.Min(s.sizes) || len(got) > slices.Max(s.sizes) {
		return fmt.Errorf("it never had the size %#x", len(got))
	}
	if bytes.Equal(got, s.data) || bytes.Equal(got, s.saves[0]) {
		return nil
	}
	explained := make([]byte, len(got))
	for _, e := range append([]edit{{0, s.saves[0]}}, s.edits...) {
		for at, end := e.at, min(len(got), e.at+len(e.data)); at < end; at += page {
			next := min(at+page, end)
			explain(explained[at:next], got[at:next], e.data[at-e.at:next-e.at])
		}
	}
	if at := bytes.IndexByte(explained, 0); at >= 0 {
		return fmt.Errorf("nobody wrote the bytes %.8x at %#x", got[at:], at)
	}
	return nil
}

var ones = bytes.Repeat([]byte{1}, page)

// explain marks the bytes that are as written. It goes byte by byte only where it must, for the race detector's sake.
func explain(marks, got, written []byte) {
	switch {
	case bytes.Equal(got, written):
		copy(marks, ones)
	case bytes.IndexByte(marks, 0) >= 0:
		for i := range got {
			if got[i] == written[i] {
				marks[i] = 1
			}
		}
	}
}

func TestShadowAllowsOnlyWhatACrashMayLeave(t *testing.T) {
	s := newShadow([]byte("saved"))
	s.write([]byte("+more"), 5)
	s.write([]byte("XY"), 0)
	for _, c := range []struct {
		content             string
		hasName, liesBeside bool
	}{
		{"saved", true, true},
		{"saved+mo", true, true},
		{"XYved+more", false, true},
		{"Xaved", false, true},
		{"save", false, false},
		{"saved+mire", false, false},
		{"saved+more\x00", false, false},
		{"\x00\x00ved", false, false},
	} {
		got := []byte(c.content)
		if err := s.judgeRecovered(got); (err == nil) != c.hasName {
			t.Errorf("%q under the file's name: %v", got, err)
		}
		if err := s.judgeUnfinished(got); (err == nil) != c.liesBeside {
			t.Errorf("%q as a conflict: %v", got, err)
		}
	}
}
