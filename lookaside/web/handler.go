package web

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/content"
	"github.com/caravanfs/caravanfs/lookaside/internal/tree"
)

// Handler serves a folder's index, and the regular files inside the folder that
// the index lists, to anyone who asks. It notices a new index.
func Handler(folder string) (http.Handler, error) {
	h := &handler{indexPath: filepath.Join(folder, index.DefaultName), tree: tree.New(folder, false)}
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
	indexPath string
	tree      *tree.Tree

	mu     sync.Mutex
	listed *listing
}

// A listing is one version of the index.
type listing struct {
	*index.Index
	file   fs.FileInfo
	byPath map[string]int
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
	h.listed = &listing{x, file, make(map[string]int, x.Len())}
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
	if i, ok := listed.byPath[name]; ok || name == index.DefaultName {
		for f, err := range h.tree.Open(name) {
			// Of the files that a respelled name may mean, only the listed one is public.
			if err == nil && (strings.HasSuffix(f.Name(), "/"+name) || ok && startsAs(f, listed.Entry(i))) {
				serveFile(w, r, f)
				return
			}
		}
	}
	http.NotFound(w, r)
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
