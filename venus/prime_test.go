package venus

import (
	"context"
	"testing"
)

func TestPrimingNeverHandsOutBytesThatAWriterMayHaveChanged(t *testing.T) {
	world := newWorld(t)
	world.importTree(map[string]string{"read": "same", "written": "same"})
	ana := world.host("ana")
	ana.snapshot()
	prime := func(at string, writerFirst bool) (got string) {
		a, err := ana.find(context.Background(), at)
		must(t, err)
		if writerFirst {
			must(t, ana.Tree().Open(a.Handle, true))
		}
		must(t, ana.Tree().Open(a.Handle, false))
		ana.Tree().Prime(a.Handle, func(data []byte) { got = string(data) })
		return got
	}
	if first, second, written := prime("read", false), prime("read", false), prime("written", true); first != "same" || second+written != "" {
		t.Errorf("the first open got %q, the second %q, and one beside a writer %q", first, second, written)
	}
}
