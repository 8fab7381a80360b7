package inspect

import (
	"archive/tar"
	"cmp"
	"context"
	"fmt"
	"io"
	"maps"
	"slices"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/venus/internal/draft"
	"github.com/caravanfs/caravanfs/venus/internal/inspect/archive"
	"github.com/caravanfs/caravanfs/venus/internal/table"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

// CheckpointPending writes, as a tar archive, every file, folder and link that
// has pending changes or is a golden copy, as it stands now.
func (in *Inspector) CheckpointPending(ctx context.Context, w io.Writer) (api.Checkpoint, error) {
	var result api.Checkpoint
	if err := in.Tree.SaveAll(false); err != nil {
		return result, err
	}
	result.Torn, _ = in.Tree.Torn()
	changed := map[string]*volume.Node{}
	in.View.Read(func(tx *view.Tx) { in.addPendingNodes(tx, changed) })
	if err := in.addGoldenNodes(changed); err != nil {
		return result, err
	}
	drafts := map[string]*draft.Version{}
	for _, d := range in.Tree.Drafts() {
		defer d.Release()
		at, _ := in.View.Path(d.Node)
		// Another host may have replaced the version that a draft is of.
		for drafts[at] != nil || changed[at] != nil && changed[at].Content != d.Node.Content {
			at += ".unsent"
		}
		changed[at], drafts[at] = d.Node, d.Version
	}
	out := archive.NewWriter(w, func(name string) bool { return changed[name] != nil })
	for _, at := range slices.Sorted(maps.Keys(changed)) {
		n := changed[at]
		header := tar.Header{
			Typeflag: tarTypes[n.Kind], Name: at, Linkname: n.Target,
			Mode: int64(n.Mode), Uid: int(n.UID), Gid: int(n.GID), ModTime: n.Mtime.Time(),
		}
		source := func(file content.Ref) content.Loader { return in.Supply.Open(n, file).Loader(ctx) }
		outcome, err := out.Add(header, &fileContent{file: n.Content, draft: drafts[at], source: source})
		// Once the call is cancelled, everything seems to be out of reach.
		if err = cmp.Or(ctx.Err(), err); err != nil {
			return result, fmt.Errorf("%s: %w", at, err)
		}
		switch outcome {
		case archive.Whole:
			result.Files++
		case archive.Partial:
			result.Partial = append(result.Partial, at)
		case archive.Skipped:
			result.Skipped = append(result.Skipped, at)
		}
	}
	return result, out.Close()
}

var tarTypes = map[volume.Kind]byte{volume.File: tar.TypeReg, volume.Dir: tar.TypeDir, volume.Symlink: tar.TypeSymlink, volume.FIFO: tar.TypeFifo}

func (in *Inspector) addGoldenNodes(nodes map[string]*volume.Node) (err error) {
	const page = 4096
	if files, _ := in.Golden.Count(); files == 0 {
		return nil
	}
	for after := (volume.ID{}); ; {
		var ids []volume.ID
		in.View.Read(func(tx *view.Tx) {
			ids, err = tx.Mirror().IDs(table.Nodes, after, page)
			for _, id := range ids {
				if n, _ := tx.Node(id); n.Live() && !id.ReadOnly() && in.Golden.Lists(n.Content) {
					at, _ := tx.Path(n)
					nodes[at] = n
				}
			}
		})
		if len(ids) < page || err != nil {
			return err
		}
		after = ids[page-1]
	}
}

func (in *Inspector) addPendingNodes(tx *view.Tx, nodes map[string]*volume.Node) {
	for _, e := range in.View.Outbox.All() {
		if op := e.Op(); in.View.Outbox.Stays(e) {
			continue
		} else if op.WritesContent() && !tx.Fits(op.In) {
			// Its side of a set shows nowhere until the home has made that.
			late := &volume.Node{ID: op.Node, Kind: volume.File, Version: volume.Version{Content: op.New.Content}}
			late.Mode, late.Mtime = 0o600, op.Time
			nodes[e.Path()+".late"] = late
			continue
		}
		for _, op := range e.Op().Steps() {
			// A conflict copy has the id of the operation that made it.
			for _, id := range []volume.ID{op.Node, op.ID} {
				n, _ := tx.Node(id)
				if n.Live() && n.ID != volume.Root && tarTypes[n.Kind] != 0 && (n.Kind != volume.File || op.Kind != volume.OpRename) {
					at, _ := tx.Path(n)
					nodes[at] = n
				}
			}
		}
	}
}
