package importer

import (
	"errors"
	"slices"

	"github.com/caravanfs/caravanfs/internal/kv"
	"github.com/caravanfs/caravanfs/internal/volume"
	"github.com/caravanfs/caravanfs/internal/wire"
)

// A note is what the last import saw under one name.
type note struct {
	stamp stamp
	// shared says that the source file had other names too.
	shared bool
	node   *volume.Node
}

// A stamp changes whenever a source file does, also if its time is set back.
type stamp struct {
	inode   uint64
	changed int64
}

func (r *run) noteKey(l volume.Link) []byte {
	return append(l.Dir.AppendKey(slices.Clone(r.Prefix)), l.Name...)
}

func (r *run) remember(it *item) {
	var w wire.Writer
	w.Uint(it.stamp.inode)
	w.Int(it.stamp.changed)
	w.Bool(it.shared)
	node := *it.node
	node.Links = nil
	w.Bytes(volume.EncodeNodes(&node))
	r.notes.Put(r.noteKey(it.link), w.Buf)
}

// recall returns the notes on a folder's entries, from one name to just before
// another. An empty name sets no limit.
func (r *run) recall(dir volume.ID, from, until string) (map[string]*note, error) {
	var (
		prefix = r.noteKey(volume.Link{Dir: dir})
		notes  = map[string]*note{}
		end    = kv.End(prefix)
		failed error
	)
	if until != "" {
		end = r.noteKey(volume.Link{Dir: dir, Name: until})
	}
	err := r.Store.Scan(r.noteKey(volume.Link{Dir: dir, Name: from}), end, func(key, value []byte) bool {
		in := wire.NewReader(value)
		n := &note{stamp: stamp{in.Uint(), in.Int()}, shared: in.Bool()}
		n.node, failed = volume.DecodeNode(in.Bytes(len(value)))
		notes[string(key[len(prefix):])] = n
		return failed == nil
	})
	return notes, errors.Join(err, failed)
}
