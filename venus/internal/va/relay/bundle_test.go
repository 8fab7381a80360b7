package relay

import (
	"bytes"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

func FuzzBundle(f *testing.F) {
	id, top := volume.ID{Origin: 1, Counter: 2}, []*volume.Node{volume.NewRoot(volume.Attrs{})}
	next := volume.ID{Origin: 1, Counter: 3}
	whole := (&bundle{
		steps: []volume.Step{{Entry: volume.Entry{Results: []volume.Result{{Op: id}}, Nodes: top}}},
		at:    volume.Position{Seq: 1}, nodes: top, listed: []volume.ID{volume.Root},
		ops: []carried{
			{&volume.Op{ID: id, Kind: volume.OpUpdate, Node: id, User: "ann"}, "path", []content.Ref{content.ChunkRef([]byte("a"))}},
			{&volume.Op{ID: next, Kind: volume.OpUpdate, Node: id, User: "ann"}, "path", nil},
		},
		ties: map[volume.ID]volume.ID{id: id, next: id},
	}).encode()
	if b, err := decodeBundle(whole); err != nil || !bytes.Equal(b.encode(), whole) || b.ties[next] != id {
		f.Fatal(err)
	}
	f.Add(whole)
	f.Fuzz(func(t *testing.T, data []byte) {
		if b, err := decodeBundle(data); err == nil {
			if again, err := decodeBundle(b.encode()); err != nil || !bytes.Equal(again.encode(), b.encode()) {
				t.Fatal(err)
			}
		}
	})
}
