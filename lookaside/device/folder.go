package device

import (
	"context"
	"os"
	"path/filepath"
	"time"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
	"github.com/caravanfs/caravanfs/lookaside"
)

// surveyPatience is how long opening waits for a folder's names. Until they are
// known, files are found only where the volume has them.
const surveyPatience = 2 * time.Second

// openFolder makes a source of a folder with no index, and indexes it in the
// background. real is its path without symbolic links.
func (o opening) openFolder(ctx context.Context, real string) (*source, error) {
	s := &source{info: lookaside.Info{Path: o.Path, Folder: o.Path, Kind: "folder"}, tree: tree.New(o.Path, false)}
	s.Shelf = shelf.Unindexed(s)
	var err error
	if s.info.ID, err = identifyFolder(o.Path); err != nil {
		return nil, err
	}
	if s.witness, err = witnessOf(o.Path); err != nil {
		return nil, err
	}
	s.changed = func() bool {
		_, err := os.Lstat(filepath.Join(o.Path, index.DefaultName))
		return err == nil
	}
	// Reading a mount of our own would download the volume.
	options := index.Options{Avoid: o.mounts.Volumes().Points()}
	if o.Scratch != "" {
		options.Output = filepath.Join(o.Scratch, "index")
		options.Avoid = append(options.Avoid, filepath.Dir(o.Scratch))
	}

	background, cancel := context.WithCancel(context.WithoutCancel(ctx))
	surveyed, done := make(chan struct{}), make(chan struct{})
	s.indexing.Store(true)
	s.stop = func() {
		cancel()
		<-done
	}
	adopt := func(x *index.Index, err error) {
		if err == nil {
			s.Learn(x)
		} else if background.Err() == nil {
			o.Logger.Warn("cannot index a folder; it serves by path only", "error", err)
		}
	}
	go func() {
		defer close(done)
		defer s.indexing.Store(false)
		adopt(firstLook(background, real, options))
		close(surveyed)
		if options.Output != "" && background.Err() == nil {
			adopt(indexFolder(background, real, options))
		}
	}()
	select {
	case <-surveyed:
	case <-time.After(surveyPatience):
	case <-ctx.Done():
	}
	return s, nil
}

// firstLook returns the index from an earlier mount, or else just the names.
func firstLook(ctx context.Context, folder string, o index.Options) (*index.Index, error) {
	if x, err := index.Load(o.Output); err == nil {
		return x, nil
	}
	return index.Survey(ctx, folder, o)
}

func indexFolder(ctx context.Context, folder string, o index.Options) (*index.Index, error) {
	if err := os.MkdirAll(filepath.Dir(o.Output), 0o700); err != nil {
		return nil, err
	}
	// One reader leaves the device and the other cores to the reads that people wait for.
	o.Workers = 1
	if _, err := index.Build(ctx, folder, o); err != nil {
		return nil, err
	}
	return index.Load(o.Output)
}
