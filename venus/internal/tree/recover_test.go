package tree

import (
	"bytes"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func FuzzNote(f *testing.F) {
	root := volume.NewRoot(volume.Attrs{Mode: 0o755})
	f.Add(note{node: root, stamp: stamp{edits: 3}, whole: 7, torn: true, place: 9}.encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		n, err := decodeNote(data)
		if err != nil {
			return
		}
		again, err := decodeNote(n.encode())
		if err != nil || !bytes.Equal(again.encode(), n.encode()) {
			t.Fatalf("%+v became %+v (%v)", n, again, err)
		}
	})
}
