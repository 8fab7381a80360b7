package device

import "github.com/caravanfs/caravanfs/internal/content"

func (s *source) Complete(short content.Ref) (content.Digest, bool) {
	if c := s.catalog.Load(); c != nil {
		return c.Complete(short)
	}
	return content.Digest{}, false
}
