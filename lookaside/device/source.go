package device

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"iter"
	"os"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/lookaside"
	"github.com/caravanfs/caravanfs/lookaside/internal/catalog"
	"github.com/caravanfs/caravanfs/lookaside/internal/tree"
)

// maxCopies bounds the reads for content that many deleted files once had.
const maxCopies = 1024

// A source is a tree of files and what is known about them.
type source struct {
	info lookaside.Info
	tree *tree.Tree
	// catalog is nil until the names in a folder with no index are known.
	catalog atomic.Pointer[catalog.Catalog]
	// byPath says that the catalog's hashes may miss content that is there.
	byPath   bool
	indexing atomic.Bool

	// witness is a path that exists while the device is plugged in.
	witness string
	// changed reports whether opening the source again would give another.
	changed func() bool
	// stop ends background work, if there is any.
	stop func()
}

func (s *source) Info() lookaside.Info {
	info := s.info
	info.Indexing = s.indexing.Load()
	if c := s.catalog.Load(); c != nil {
		info.Entries = c.Len()
	}
	return info
}

func (s *source) finder() finder {
	return finder{catalog: s.catalog.Load(), byPath: s.byPath, trustSHA1: s.info.NeedsSHA1}
}

func (s *source) MayHave(w lookaside.Want) bool {
	if w.Block.IsRecipe() {
		for range s.finder().chunkLists(w) {
			return true
		}
		return len(s.finder().recipeFiles(w)) > 0
	}
	for range s.finder().places(w) {
		return true
	}
	return false
}

func (s *source) Copies(_ context.Context, w lookaside.Want) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		if w.Block.IsRecipe() {
			for recipe := range s.finder().recipes(w) {
				if !yield(recipe, nil) {
					return
				}
			}
			for _, file := range s.finder().recipeFiles(w) {
				if !s.read(w, place{file[0].Path, 0}, true, yield) {
					return
				}
			}
			return
		}
		tried := map[place]bool{}
		for p, promised := range s.finder().places(w) {
			if tried[p] {
				continue
			}
			if tried[p] = true; len(tried) > maxCopies || !s.read(w, p, promised, yield) {
				return
			}
		}
	}
}

// read yields what lies at p. Unless the index promised the block there, a file
// that cannot hold it is no stale hit but a miss.
func (s *source) read(w lookaside.Want, p place, promised bool, yield func([]byte, error) bool) (more bool) {
	missing := true
	for f, err := range s.tree.Open(p.path) {
		missing = false
		var block []byte
		if err == nil {
			fits := f.Size == w.File.Size || w.File.IsRecipe() && f.Size >= p.offset+w.Block.Size
			if !promised && !fits {
				continue
			}
			block = make([]byte, w.Block.BlockSize())
			var n int
			n, err = readAt(f, block, p.offset)
			block = block[:n]
		}
		if !yield(block, err) {
			return false
		}
	}
	if !missing {
		return true
	}
	if err := s.present(); err != nil || promised {
		return yield(nil, err)
	}
	return true
}

func (s *source) Older(_ context.Context, w lookaside.Want, buf []byte, offset int64) (int, error) {
	versions := s.finder().versions(w.Path)
	for _, v := range versions {
		if n, err := s.readVersion(v, buf, offset); !errors.Is(err, lookaside.ErrNoFile) {
			return n, err
		}
	}
	if len(versions) > 0 {
		if err := s.present(); err != nil {
			return 0, err
		}
	}
	return 0, lookaside.ErrNoFile
}

func (s *source) readVersion(v catalog.Version, buf []byte, offset int64) (int, error) {
	for done := 0; ; {
		at := offset + int64(done)
		part := v.PartAt(at)
		if at < part.Offset {
			return 0, lookaside.ErrNoFile
		}
		n, err := s.readFile(part.Path, buf[done:], at-part.Offset)
		if done += n; err != nil || done == len(buf) || v.PartAt(at+int64(n)).Offset == part.Offset {
			return done, err
		}
	}
}

func (s *source) readFile(path string, buf []byte, offset int64) (int, error) {
	for f, err := range s.tree.Open(path) {
		if err != nil {
			return 0, err
		}
		return readAt(f, buf, offset)
	}
	return 0, lookaside.ErrNoFile
}

func readAt(f tree.File, buf []byte, offset int64) (int, error) {
	n, err := f.ReadAt(buf, offset)
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return n, err
}

// present tells an unplugged device from one that has lost a file.
func (s *source) present() error {
	_, err := os.Lstat(s.witness)
	if errors.Is(err, fs.ErrNotExist) {
		_, err = witnessOf(s.info.Folder)
	}
	return err
}

func (s *source) Check(context.Context) error {
	if _, err := os.Lstat(s.witness); err != nil {
		return err
	}
	if s.changed() {
		return errChanged
	}
	return nil
}

func (s *source) Close() error {
	if s.stop != nil {
		s.stop()
	}
	return nil
}
