package lookaside

import (
	"context"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// A DigestSource is a Source whose index has the digests of whole files.
type DigestSource interface {
	Source
	// Complete answers from memory which digest an abbreviated one may stand for.
	Complete(short content.Ref) (content.Digest, bool)
}

// Completer returns a function that completes abbreviated digests from the
// sources that are usable now. Its answers are guesses, to be checked.
func (s *Set) Completer(ctx context.Context) func(short content.Ref) (content.Digest, bool) {
	var sources []DigestSource
	for _, m := range s.roster.members() {
		if c := m.usable(ctx, s.env.patience); c != nil {
			if source, ok := c.source.(DigestSource); ok {
				sources = append(sources, source)
			}
		}
	}
	return func(short content.Ref) (content.Digest, bool) {
		for _, source := range sources {
			if digest, ok := source.Complete(short); ok {
				return digest, true
			}
		}
		return content.Digest{}, false
	}
}

// HasDigests reports whether Completer is likely to know any.
func (s *Set) HasDigests() bool {
	for _, m := range s.roster.members() {
		if c := m.session.Load(); c != nil && m.active() {
			_, ok := c.source.(DigestSource)
			if info := c.source.Info(); ok && !info.NeedsSHA1 && !info.Indexing {
				return true
			}
		}
	}
	return false
}
