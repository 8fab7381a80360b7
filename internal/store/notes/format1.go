package notes

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/core/wire"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

// Notes in format 1 are only read. A server had one set for each volume, and a client
// one for each volume and path. The first import that recognises a set copies it to a Source.

const format1 = formatMagic + "1"

// The keys in a client's notebook of format 1, beside tableFormat1.
const (
	keyFormat1   = "F" // → format1
	keyPosition1 = "P" // → as Source.Position
)

func decodeFormat1(data []byte) (*Note, error) {
	r := wire.NewReader(data)
	stamp := Stamp{Inode: r.Uint(), Changed: r.Int()}
	shared := r.Bool()
	node, err := volume.DecodeNode(r.Bytes(len(data)))
	if err != nil {
		return nil, err
	}
	n := Of(node.ID, node.Values())
	n.Stamp, n.Shared = stamp, shared
	return n, r.Close()
}

// OpenFormat1 returns the notebook that an earlier release kept on a path, or nil.
// It says nothing of the folder but its path, so the machine is taken to be that of the folder.
func (d Drawer) OpenFormat1(folder Folder) (*Notebook, error) {
	name := blake3.Sum256([]byte(string(d.Volume) + folder.Path))
	dir := filepath.Join(d.Dir, fmt.Sprintf("%x", name[:16]))
	if _, err := os.Stat(dir); err != nil {
		return nil, nil
	}
	n, err := openNotebook(dir)
	if err != nil {
		return nil, err
	}
	n.notes = table{n.log, []byte{tableFormat1}, decodeFormat1}
	n.Source.Folder = Folder{Machine: folder.Machine, Path: folder.Path}
	n.Source.Position, err = positionInFormat1(n.log)
	if errors.Is(err, kv.ErrNotFound) {
		// That import never committed anything.
		return nil, n.Discard()
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("%s: %w", dir, err), n.Close())
	}
	return n, nil
}

func positionInFormat1(store kv.Store) (volume.Position, error) {
	found, err := store.Get([]byte(keyFormat1))
	if err != nil {
		return volume.Position{}, err
	}
	if err := checkFormat(string(found), format1); err != nil {
		return volume.Position{}, err
	}
	packed, err := store.Get([]byte(keyPosition1))
	if err != nil {
		return volume.Position{}, err
	}
	return volume.DecodePosition(packed)
}
