// Package shelf is the part of a source that finds blocks among plain files
// with the help of an index. It does not know where the files are.
package shelf

import (
	"context"
	"errors"
	"io"
	"iter"
	"sync/atomic"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/catalog"
	"github.com/caravanfs/caravanfs/lookaside"
)

// maxCopies bounds the reads for content that many deleted files once had.
const maxCopies = 1024

// Files reads what an index names.
type Files interface {
	// Read yields a range of each file that name may mean, which is valid until
	// the next. An error says that the place itself is in trouble.
	Read(ctx context.Context, name string, offset, length int64) iter.Seq2[Range, error]
	// Present tells a place that is gone from one that has lost a file.
	Present(ctx context.Context) error
}

// A Range reads part of a file. It ends early where the file does.
type Range struct {
	io.Reader
	FileSize int64
}

// A Shelf has the searching methods of a lookaside.OlderSource and DigestSource.
type Shelf struct {
	files Files
	// catalog is nil until the names in a folder with no index are known.
	catalog atomic.Pointer[catalog.Catalog]
	// byPath says that the catalog's hashes may miss content that is there.
	byPath, needsSHA1 bool
}

// Indexed returns the shelf of files that x describes.
func Indexed(files Files, x *index.Index) *Shelf {
	foreign := x.Format != index.Native
	s := &Shelf{files: files, byPath: foreign, needsSHA1: foreign && hasOnlySHA1(x)}
	s.Learn(x)
	return s
}

// Unindexed returns a shelf that finds files by path, and by hash after Learn.
func Unindexed(files Files) *Shelf { return &Shelf{files: files, byPath: true} }

// Learn replaces the index.
func (s *Shelf) Learn(x *index.Index) { s.catalog.Store(catalog.New(x)) }

func hasOnlySHA1(x *index.Index) bool {
	some := false
	for i := range x.Len() {
		e := x.Entry(i)
		if e.Digest != (content.Digest{}) {
			return false
		}
		some = some || e.SHA1 != content.SHA1{}
	}
	return some
}

// Describe adds to info what follows from the index.
func (s *Shelf) Describe(info lookaside.Info) lookaside.Info {
	info.NeedsSHA1 = s.needsSHA1
	if c := s.catalog.Load(); c != nil {
		info.Entries = c.Len()
	}
	return info
}

func (s *Shelf) finder() finder {
	return finder{catalog: s.catalog.Load(), byPath: s.byPath, trustSHA1: s.needsSHA1}
}

// Complete is lookaside.DigestSource's.
func (s *Shelf) Complete(short content.Ref) (content.Digest, bool) {
	if c := s.catalog.Load(); c != nil {
		return c.Complete(short)
	}
	return content.Digest{}, false
}

// MayHave is lookaside.Source's.
func (s *Shelf) MayHave(w lookaside.Want) bool {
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

// Copies is lookaside.Source's.
func (s *Shelf) Copies(ctx context.Context, w lookaside.Want) iter.Seq2[[]byte, error] {
	return func(yield func([]byte, error) bool) {
		if w.Block.IsRecipe() {
			for recipe := range s.finder().recipes(w) {
				if !yield(recipe, nil) {
					return
				}
			}
			for _, file := range s.finder().recipeFiles(w) {
				if !s.read(ctx, w, place{file[0].Path, 0}, true, yield) {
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
			if tried[p] = true; len(tried) > maxCopies || !s.read(ctx, w, p, promised, yield) {
				return
			}
		}
	}
}

// read yields what lies at p. Unless the index promised the block there, a file
// that cannot hold it is no stale hit but a miss.
func (s *Shelf) read(ctx context.Context, w lookaside.Want, p place, promised bool, yield func([]byte, error) bool) (more bool) {
	missing := true
	for r, err := range s.files.Read(ctx, p.path, p.offset, int64(w.Block.BlockSize())) {
		missing = false
		var block []byte
		if err == nil {
			fits := r.FileSize == w.File.Size || w.File.IsRecipe() && r.FileSize >= p.offset+w.Block.Size
			if !promised && !fits {
				continue
			}
			block = make([]byte, w.Block.BlockSize())
			var n int
			n, err = fill(r, block)
			block = block[:n]
		}
		if !yield(block, err) {
			return false
		}
	}
	if !missing {
		return true
	}
	if err := s.files.Present(ctx); err != nil || promised {
		return yield(nil, err)
	}
	return true
}

// Older is lookaside.OlderSource's.
func (s *Shelf) Older(ctx context.Context, w lookaside.Want, buf []byte, offset int64) (int, error) {
	versions := s.finder().versions(w.Path)
	for _, v := range versions {
		if n, err := s.readVersion(ctx, v, buf, offset); !errors.Is(err, lookaside.ErrNoFile) {
			return n, err
		}
	}
	if len(versions) > 0 {
		if err := s.files.Present(ctx); err != nil {
			return 0, err
		}
	}
	return 0, lookaside.ErrNoFile
}

func (s *Shelf) readVersion(ctx context.Context, v catalog.Version, buf []byte, offset int64) (int, error) {
	for done := 0; ; {
		at := offset + int64(done)
		part := v.PartAt(at)
		if at < part.Offset {
			return 0, lookaside.ErrNoFile
		}
		n, err := s.readFile(ctx, part.Path, buf[done:], at-part.Offset)
		if done += n; err != nil || done == len(buf) || v.PartAt(at+int64(n)).Offset == part.Offset {
			return done, err
		}
	}
}

func (s *Shelf) readFile(ctx context.Context, path string, buf []byte, offset int64) (int, error) {
	for r, err := range s.files.Read(ctx, path, offset, int64(len(buf))) {
		if err != nil {
			return 0, err
		}
		return fill(r, buf)
	}
	return 0, lookaside.ErrNoFile
}

// fill is io.ReadFull for a reader that may end early. A transfer that broke off is still an error.
func fill(r io.Reader, buf []byte) (done int, err error) {
	for done < len(buf) && err == nil {
		var n int
		n, err = r.Read(buf[done:])
		done += n
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return done, err
}
