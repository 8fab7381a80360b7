package supply

import (
	"errors"
	"fmt"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
)

func TestOfflineReadsOfWhatIsNotCachedAreNotedAsMisses(t *testing.T) {
	home := hosttest.NewHome("main")
	for _, at := range []string{"docs/read", "docs/a", "docs/b"} {
		home.Create(t, at, "text of "+at)
	}
	h := hosttest.New(t, home).Connect()
	s := &Supply{View: h.View, Author: h.Author, Cache: h.Cache, Fetcher: h.Fetcher, Sources: h.Lister.Sources, Link: h.Link}
	read := func(at string, want error) {
		t.Helper()
		n := h.Node(at)
		block, err := s.Open(n, n.Content).Load(t.Context(), content.Piece{Ref: n.Content})
		if !errors.Is(err, want) || err == nil && string(block) != "text of "+at {
			t.Fatalf("%s gives %q, %v", at, block, err)
		}
	}
	read("docs/read", nil)
	h.Link.Force(true)
	read("docs/read", nil)
	for _, at := range []string{"docs/a", "docs/b", "docs/a"} {
		read(at, remote.ErrOffline)
	}
	if misses := s.Misses(); len(misses) != 2 || misses[0].Path != "docs/b" || misses[1].Path != "docs/a" {
		t.Errorf("the misses are %+v", misses)
	}

	for i := range 100 {
		_ = s.Missed(h.Node("docs"), fmt.Sprint(i), remote.ErrOffline)
	}
	if misses := s.Misses(); len(misses) != 20 || misses[19].Path != "docs/99" {
		t.Errorf("the latest misses are %+v", misses)
	}
}

const (
	readSize = content.ChunkSize / 2
	reach    = 16 * content.ChunkSize
)

func TestReaderInOrderIsKeptAheadOfWithNoGapOrRepeat(t *testing.T) {
	var (
		reader Reader
		asked  int64
	)
	for end := int64(readSize); end < 4*reach; end += readSize {
		from, until, _ := reader.advance(Range{end - readSize, readSize}, reach)
		if from < until && from != asked {
			t.Fatalf("after %d it asks from %d", asked, from)
		}
		asked = max(asked, until)
		if asked <= end || asked > end+reach {
			t.Fatalf("having read to %d it has asked up to %d", end, asked)
		}
	}
}

func TestReaderThatJumpsAboutGetsNothingAhead(t *testing.T) {
	var reader Reader
	for i, chunk := range []int64{40, 7, 90, 20} {
		from, until, first := reader.advance(Range{chunk * content.ChunkSize, readSize}, reach)
		if from < until || first != (i == 0) {
			t.Errorf("read %d gives %d to %d, and first is %v", i, from, until, first)
		}
	}
}
