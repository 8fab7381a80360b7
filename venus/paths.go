package venus

import (
	"cmp"
	"context"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// Path returns one of a node's paths in the volume, or "" if it has none now.
// The top folder's is ".".
func (t *Tree) Path(node Handle) string {
	t.view.Lock()
	defer t.view.Unlock()
	_, n, err := t.handles.get(node)
	if err != nil || !n.Live() {
		return ""
	}
	at, missing := t.view.Path(n)
	if !missing.IsZero() {
		return ""
	}
	return cmp.Or(at, ".")
}

// InvalidateAll tells the watcher to drop all attributes, listings and link
// targets, and waits until it has. Names and files' bytes stay.
func (t *Tree) InvalidateAll(ctx context.Context) error {
	t.view.Lock()
	for h := range t.handles.all() {
		if _, n, err := t.handles.get(h.number); err == nil {
			t.handles.invalidate(Invalidation{Handle: h.number, Content: n.Kind != volume.File})
		}
	}
	t.view.Unlock()
	return t.handles.drain(ctx)
}
