// Package importer brings a local folder into a volume. It acts as one more
// host: it compares the folder with its notes of last time and commits only the
// difference, so work done through mounts meets it under the usual conflict rules.
//
// Each folder has notes of its own, so importing one never deletes what another
// has brought. An export leaves such notes too, through a Baseline.
package importer

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/remote"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// A Volume takes what is imported. Put and SetSHA1 are safe for concurrent use.
type Volume interface {
	// Identity tells the volume from all others.
	Identity() []byte
	// Passed reports whether the log has passed through a position. After a restore it may not have.
	Passed(volume.Position) (bool, error)
	// Lookup returns the node at a name, or nil. With no name it returns the link's folder.
	Lookup(volume.Link) (*volume.Node, error)
	// Put takes a block, each recipe after its pieces, and keeps no slice.
	Put(remote.Upload) error
	SetSHA1(content.Ref, content.SHA1) error
	// Commit returns once the operations and all blocks before them are durable.
	Commit([]*volume.Op) error
}

// Options are what a user chooses of an import. The zero value is fine.
type Options struct {
	// Destination is a path in the volume, which is made if it is missing. Empty means the top.
	Destination string
	// Replaces is the path of a folder that was imported before, and whose notes this one takes over.
	Replaces string
	// Force applies the deletions in folders that look as if their disk were not mounted.
	Force bool
	// NotesDir has the user's notebooks, among them those of exports. A server's import can do without.
	NotesDir string
	Progress func(Stats)
}

// A Job is one import.
type Job struct {
	Options
	Volume  Volume
	Archive notes.Archive
	// DataDir is set when the server itself imports. It is left out, as NotesDir is.
	DataDir string
}

func (j Job) onServer() bool { return j.DataDir != "" }

func (j Job) run(ctx context.Context, folder string) (Result, error) {
	top, err := topOf(folder)
	if err != nil {
		return Result{}, err
	}
	own := j.ownFolders()
	if top.values.Kind != volume.Dir || own.has(top) {
		return Result{}, fmt.Errorf("%s: only a folder can be imported, and not the server's or the import's own",
			folder)
	}
	found, err := j.openNotes(ctx, top)
	if err != nil {
		return Result{}, err
	}
	w := newWalk(ctx, j, found.book, own)
	w.result.Stranger = found.stranger
	err = w.run(top)
	return w.result, errors.Join(err, found.book.Close())
}

// topOf returns the item for a folder, under its one true path.
func topOf(folder string) (*item, error) {
	path, err := filepath.Abs(folder)
	if err != nil {
		return nil, err
	}
	path, err = filepath.EvalSymlinks(path)
	if err != nil {
		return nil, err
	}
	top := &item{path: path, link: notes.Top}
	return top, top.stat()
}

// ownFolders are those that an import changes, and so must not read.
type ownFolders []fs.FileInfo

func (j Job) ownFolders() (own ownFolders) {
	for _, dir := range []string{j.DataDir, j.NotesDir} {
		if info, err := os.Stat(dir); err == nil {
			own = append(own, info)
		}
	}
	return own
}

func (own ownFolders) has(it *item) bool {
	for _, info := range own {
		if os.SameFile(info, it.info) {
			return true
		}
	}
	// The other kind of import knows of other such folders.
	return it.noted != nil && it.noted.LeftOut && it.isNoted()
}
