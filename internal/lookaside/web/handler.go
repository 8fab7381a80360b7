package web

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"iter"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
)

// Handler serves the regular files that a folder's index lists and that everyone may read, to anyone who asks.
// The index that it sends has only those files. It notices a new index.
func Handler(folder string) (http.Handler, error) {
	h := &handler{folder: folder, indexPath: filepath.Join(folder, index.DefaultName), tree: tree.New(folder, false)}
	if info, err := os.Stat(folder); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("%s: no such folder; name one that mkindex has indexed", folder)
	}
	_, err := h.current()
	if errors.Is(err, fs.ErrNotExist) {
		err = errors.New("it has no index")
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w; run mkindex %s", folder, err, folder)
	}
	return h, nil
}

type handler struct {
	folder, indexPath string
	tree              *tree.Tree

	mu     sync.Mutex
	listed *listing
}

// A listing is one version of the index.
type listing struct {
	*index.Index
	file   fs.FileInfo
	byPath map[string]int

	// mu guards the part of the index that is sent, and its ETag.
	mu        sync.Mutex
	public    []byte
	publicTag string
}

func (h *handler) current() (*listing, error) {
	file, err := os.Stat(h.indexPath)
	if err != nil {
		return nil, err
	}
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.listed != nil && tagOf(h.listed.file) == tagOf(file) {
		return h.listed, nil
	}
	x, err := index.Load(h.indexPath)
	if err != nil {
		return nil, err
	} else if x.Format != index.Native {
		return nil, index.ErrDamaged
	}
	h.listed = &listing{Index: x, file: file, byPath: make(map[string]int, x.Len())}
	for i := range x.Len() {
		h.listed.byPath[x.Entry(i).Path] = i
	}
	return h.listed, nil
}

func tagOf(file fs.FileInfo) string {
	return fmt.Sprintf(`"%x-%x"`, file.ModTime().UnixNano(), file.Size())
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if r.Method != http.MethodGet && r.Method != http.MethodHead {
		w.Header().Set("Allow", "GET, HEAD")
		http.Error(w, "this folder can only be read", http.StatusMethodNotAllowed)
		return
	}
	name := strings.TrimPrefix(r.URL.Path, "/")
	listed, err := h.current()
	if err != nil {
		http.NotFound(w, r)
		return
	}
	if name == index.DefaultName {
		h.serveIndex(w, r, listed)
		return
	}
	if i, ok := listed.byPath[name]; ok {
		for f := range h.open(listed.Entry(i), newAudience(h.folder)) {
			serveFile(w, r, f)
			return
		}
	}
	http.NotFound(w, r)
}

// open yields the files that may be served for an entry.
func (h *handler) open(e index.Entry, everyone *audience) iter.Seq[tree.File] {
	return func(yield func(tree.File) bool) {
		for f, err := range h.tree.Open(e.Path) {
			// Of the files that a respelled name may mean, only the listed one is public.
			listed := err == nil && (strings.HasSuffix(f.Name(), "/"+e.Path) || startsAs(f, e))
			if listed && everyone.mayRead(f.File) && !yield(f) {
				return
			}
		}
	}
}

// serveIndex leaves out the files that are not served. Their names are private too, and a hash gives away a
// short secret. Only a download looks at the files again, since every client asks for the ETag often.
func (h *handler) serveIndex(w http.ResponseWriter, r *http.Request, listed *listing) {
	listed.mu.Lock()
	if listed.public == nil || r.Method == http.MethodGet {
		listed.public = h.publicPart(listed.Index)
		listed.publicTag = fmt.Sprintf(`"%x"`, blake3.Sum256(listed.public))
	}
	public, tag := listed.public, listed.publicTag
	listed.mu.Unlock()
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", tag)
	http.ServeContent(w, r, "", time.Time{}, bytes.NewReader(public))
}

func (h *handler) publicPart(x *index.Index) []byte {
	var part bytes.Buffer
	everyone := newAudience(h.folder)
	// A buffer takes every write, and the index is a native one.
	_ = x.WritePart(&part, func(e index.Entry) bool {
		for range h.open(e, everyone) {
			return true
		}
		return false
	})
	return part.Bytes()
}

func startsAs(f tree.File, e index.Entry) bool {
	first := e.Digest
	if len(e.Chunks) > 0 {
		first = e.Chunks[0]
	}
	chunk, err := io.ReadAll(io.NewSectionReader(f, 0, content.ChunkSize))
	return err == nil && f.Size == e.Size && content.ChunkRef(chunk).Digest == first
}

func serveFile(w http.ResponseWriter, r *http.Request, f tree.File) {
	info, err := f.Stat()
	if err != nil {
		http.Error(w, "the file is unreadable", http.StatusInternalServerError)
		return
	}
	w.Header().Set("Content-Type", "application/octet-stream")
	w.Header().Set("ETag", tagOf(info))
	http.ServeContent(w, r, "", info.ModTime(), f.File)
}
