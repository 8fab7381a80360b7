package importer

import (
	"context"
	"os"
	"path/filepath"
	"strings"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/notes"
)

// A comparison looks at a sample, since each folder may cost a call and each file a read.
const (
	sampledFolders = 100
	sampledFiles   = 200
)

// Evidence says how far a folder has the files that some notes describe.
type evidence struct {
	// noted counts the files that were looked for, and present those of them that are there.
	noted, present int
	// checked counts the present files whose content was compared, and unchanged those where it agreed.
	checked, unchanged int
}

// evident reports whether the folder must be the noted one. Names alone are
// not enough: every camera calls its first picture the same.
func (e evidence) evident() bool { return 2*e.present > e.noted && 2*e.unchanged >= e.checked }

// compare looks under path for the files that are noted under the node dir, from the top down.
// It leaves hidden names out, since tools such as git put the same files in every project.
func compare(ctx context.Context, read notes.Reader, dir volume.ID, path string) (evidence, error) {
	type folder struct {
		node volume.ID
		path string
	}
	var found evidence
	queue := []folder{{dir, path}}
	for i := 0; i < len(queue); i++ {
		page, err := read(notes.Query{After: volume.Link{Dir: queue[i].node}, OneFolder: true})
		if err != nil {
			return evidence{}, err
		}
		for _, e := range page.Entries {
			at := filepath.Join(queue[i].path, e.Link.Name)
			switch {
			case strings.HasPrefix(e.Link.Name, "."):
			case e.Note.Kind == volume.Dir && len(queue) < sampledFolders:
				queue = append(queue, folder{e.Note.Node, at})
			case e.Note.Kind == volume.File:
				found.add(ctx, at, e.Note)
			}
		}
	}
	return found, ctx.Err()
}

func (e *evidence) add(ctx context.Context, path string, was *notes.Note) {
	e.noted++
	info, err := os.Lstat(path)
	if err != nil || !info.Mode().IsRegular() {
		return
	}
	e.present++
	if e.checked == sampledFiles {
		return
	}
	e.checked++
	if info.Size() != was.Content.Size {
		return
	}
	if volume.TimeOf(info.ModTime()) == was.Mtime || hasContent(ctx, path, was.Content) {
		e.unchanged++
	}
}

func hasContent(ctx context.Context, path string, want content.Ref) bool {
	f, err := os.Open(path)
	if err != nil {
		return false
	}
	defer func() { _ = f.Close() }()
	sums, err := content.Split(f, func(content.Ref, []byte) error { return ctx.Err() })
	return err == nil && sums.Ref == want
}
