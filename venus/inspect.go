package venus

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/names"
	"github.com/caravanfs/caravanfs/venus/internal/table"
)

// A Presence says what there is of a file or folder offline.
type Presence string

// The presences. A folder is Cached if all its names are.
const (
	Cached  Presence = "cached"
	Partial Presence = "partial"
	Missing Presence = "missing"
	// Pending is cached, and has changes that only this host has.
	Pending Presence = "pending"
)

// A CacheItem is one file or folder, as the cache has it.
type CacheItem struct {
	Path     string   `json:"path"`
	Folder   bool     `json:"folder"`
	Presence Presence `json:"state"`
	Size     int64    `json:"size"`
	Cached   int64    `json:"cached"`
}

func (v *Venus) walkCached(ctx context.Context, at string, visit func(names.Visit) error) error {
	n, err := v.lister.Resolve(ctx, at)
	if err != nil {
		return err
	}
	return v.lister.Walk(ctx, n, clean(at), math.MaxInt, false, visit)
}

// ListCache describes a path and all that is known below it.
func (v *Venus) ListCache(ctx context.Context, at string, each func(CacheItem) error) error {
	return v.walkCached(ctx, at, func(n names.Visit) error {
		item := CacheItem{Path: n.Path, Folder: n.Kind == volume.Dir, Presence: Cached, Size: n.Content.Size, Cached: v.cache.Present(n.Content)}
		v.view.Lock()
		pending := len(v.view.Queue().About(n.ID)) > 0
		v.view.Unlock()
		switch {
		case n.Unlisted != nil || item.Cached == 0 && item.Size > 0:
			item.Presence = Missing
		case item.Cached < item.Size:
			item.Presence = Partial
		case pending:
			item.Presence = Pending
		}
		return each(item)
	})
}

// Evict drops the content of a path and all below it from the cache, except
// what only this host has.
func (v *Venus) Evict(ctx context.Context, at string) error {
	err := v.walkCached(ctx, at, func(n names.Visit) error {
		v.view.Lock()
		pending := len(v.view.Queue().About(n.ID)) > 0
		v.tree.handles.dropContent(n.ID)
		v.view.Unlock()
		if pending {
			return nil
		}
		return v.cache.Drop(n.Content)
	})
	return errors.Join(err, v.store.Checkpoint(), v.store.Compact(), v.tree.handles.drain(ctx))
}

// A Checkpoint counts what CheckpointPending wrote.
type Checkpoint struct {
	Files int `json:"files"`
	// Skipped names files of which some part is neither cached nor in reach.
	Skipped []string `json:"skipped,omitempty"`
}

// CheckpointPending writes, as a tar archive, every file, folder and link that
// has pending changes or is a golden copy, as it stands now.
func (v *Venus) CheckpointPending(ctx context.Context, w io.Writer) (Checkpoint, error) {
	var result Checkpoint
	if err := v.tree.files.each(func(h *handle, f *openFile) error { return v.tree.files.save(h, f, false) }); err != nil {
		return result, err
	}
	archive, changed := tar.NewWriter(w), v.pendingNodes()
	if err := v.addGoldenNodes(changed); err != nil {
		return result, err
	}
	for _, at := range slices.Sorted(maps.Keys(changed)) {
		n := changed[at]
		file := v.tree.supply.open(n, n.Content)
		load := func(p content.Piece) ([]byte, error) { return file.load(ctx, p) }
		// An archive cannot take back a header, so find out first.
		if content.Copy(io.Discard, n.Content, load) != nil {
			result.Skipped = append(result.Skipped, at)
			continue
		}
		err := archive.WriteHeader(&tar.Header{
			Format: tar.FormatPAX, Typeflag: tarTypes[n.Kind], Name: at, Linkname: n.Target, Size: n.Content.Size,
			Mode: int64(n.Mode), Uid: int(n.UID), Gid: int(n.GID), ModTime: n.Mtime.Time(),
		})
		if err == nil {
			err = content.Copy(archive, n.Content, load)
		}
		if err != nil {
			return result, fmt.Errorf("%s: %w", at, err)
		}
		result.Files++
	}
	return result, archive.Close()
}

var tarTypes = map[volume.Kind]byte{volume.File: tar.TypeReg, volume.Dir: tar.TypeDir, volume.Symlink: tar.TypeSymlink, volume.FIFO: tar.TypeFifo}

func (v *Venus) addGoldenNodes(nodes map[string]*volume.Node) error {
	const page = 4096
	if files, _ := v.golden.Count(); files == 0 {
		return nil
	}
	for after := (volume.ID{}); ; {
		v.view.Lock()
		ids, err := v.view.Mirror().IDs(table.Nodes, after, page)
		for _, id := range ids {
			if n, _ := v.view.Node(id); n.Live() && !id.ReadOnly() && v.golden.Lists(n.Content) {
				at, _ := v.view.Path(n)
				nodes[at] = n
			}
		}
		if v.view.Unlock(); len(ids) < page || err != nil {
			return err
		}
		after = ids[page-1]
	}
}

func (v *Venus) pendingNodes() map[string]*volume.Node {
	v.view.Lock()
	defer v.view.Unlock()
	nodes := map[string]*volume.Node{}
	for e := range v.view.Queue().All() {
		for _, op := range e.Op.Steps() {
			// A conflict copy has the id of the operation that made it.
			for _, id := range []volume.ID{op.Node, op.ID} {
				if n, _ := v.view.Node(id); n.Live() && n.ID != volume.Root && tarTypes[n.Kind] != 0 && (n.Kind != volume.File || op.Kind != volume.OpRename) {
					at, _ := v.view.Path(n)
					nodes[at] = n
				}
			}
		}
	}
	return nodes
}
