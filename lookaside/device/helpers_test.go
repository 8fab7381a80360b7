package device

import (
	"bytes"
	"context"
	"crypto/sha1"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/lookaside/web"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

type files = map[string]string

// A host is a Set on real files, with a mount table of the test's making.
type host struct {
	*testing.T
	*lookaside.Set
	stateDir string
	mounts   atomic.Pointer[media.Table]
}

func newHost(t *testing.T) *host {
	h := &host{T: t, stateDir: t.TempDir()}
	h.mount()
	h.remount()
	t.Cleanup(func() { h.check(h.Close()) })
	return h
}

// onHost runs test on a simulated clock, which stands still during file operations.
func onHost(t *testing.T, test func(*host)) {
	synctest.Test(t, func(t *testing.T) { test(newHost(t)) })
}

func (h *host) remount() {
	if h.Set != nil {
		h.check(h.Close())
	}
	h.Set = lookaside.NewSet(lookaside.Options{StateDir: h.stateDir, Open: func(ctx context.Context, r lookaside.Request) (lookaside.Source, error) {
		if strings.HasPrefix(r.Path, "http://") {
			return web.Open(ctx, r)
		}
		mounts := *h.mounts.Load()
		r.Media = mounts.Media().Points()
		return open(ctx, r, mounts)
	}})
}

func (h *host) mount(mounts ...media.Mount) { h.mounts.Store((*media.Table)(&mounts)) }

func (h *host) check(err error) {
	h.Helper()
	if err != nil {
		h.Fatal(err)
	}
}

func (h *host) write(folder string, tree files) {
	h.Helper()
	for name, data := range tree {
		path := filepath.Join(folder, name)
		h.check(os.MkdirAll(filepath.Dir(path), 0o755))
		h.check(os.WriteFile(path, []byte(data), 0o644))
	}
}

func (h *host) newDevice(tree files) string {
	folder := filepath.Join(h.TempDir(), "KEY")
	h.write(folder, tree)
	return folder
}

func (h *host) mkindex(folder string, o index.Options) string {
	h.Helper()
	report, err := index.Build(h.Context(), folder, o)
	h.check(err)
	return report.Index
}

// include also waits for background indexing to end.
func (h *host) include(source string) {
	h.Helper()
	h.check(h.Include(h.Context(), source))
	h.await(lookaside.Ready)
}

func (h *host) stats() lookaside.Stats {
	list := h.List()
	return list[len(list)-1]
}

func (h *host) eventually(what string, holds func() bool) {
	h.Helper()
	for deadline := time.Now().Add(2 * time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			h.Fatalf("waited in vain for %s: %+v", what, h.List())
		}
	}
}

func (h *host) await(state lookaside.State) {
	h.Helper()
	h.eventually(string(state), func() bool { return h.stats().State == state })
}

// read fetches every block of a volume's file, and returns how many chunks and
// recipes the server would have had to send.
func (h *host) read(path, data string) (chunks, recipes int) {
	h.Helper()
	server := map[content.Ref][]byte{}
	sums, err := content.Split(strings.NewReader(data), func(ref content.Ref, block []byte) error {
		server[ref] = bytes.Clone(block)
		return nil
	})
	h.check(err)
	var got strings.Builder
	h.check(content.Copy(&got, sums.Ref, func(p content.Piece) ([]byte, error) {
		if block, ok := h.Fetch(h.Context(), lookaside.Want{Block: p, File: sums.Ref, SHA1: sums.SHA1, Path: path}, 0); ok {
			return block, nil
		}
		if p.IsRecipe() {
			recipes++
		} else {
			chunks++
		}
		return server[p.Ref], nil
	}))
	if got.String() != data {
		h.Fatalf("%s: read wrong bytes", path)
	}
	return chunks, recipes
}

func (h *host) has(path, data string) bool {
	h.Helper()
	missed, _ := h.read(path, data)
	return missed == 0
}

func (h *host) requireAll(tree files) {
	h.Helper()
	for path, data := range tree {
		if !h.has(path, data) {
			h.Errorf("%q did not come from the device", path)
		}
	}
}

const none = "<no older version>"

func (h *host) older(path string) string {
	if data, ok := h.Older(h.Context(), lookaside.Want{Path: path}, 0, math.MaxInt64, 0); ok {
		return string(data)
	}
	return none
}

func noise(seed byte, size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return string(data)
}

// visit calls f for each regular file under folder.
func (h *host) visit(folder string, f func(name string, data []byte)) {
	h.Helper()
	h.check(filepath.WalkDir(folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		f(path[len(folder)+1:], data)
		return err
	}))
}

func (h *host) writeList(folder, name string, line func(name string, data []byte) string) string {
	var list strings.Builder
	h.visit(folder, func(name string, data []byte) { list.WriteString(line(name, data)) })
	h.write(folder, files{name: list.String()})
	return filepath.Join(folder, name)
}

// unplug leaves an empty mount point, and returns where the files went.
func (h *host) unplug(folder string) string {
	away := filepath.Join(h.TempDir(), "OTHER")
	h.check(errors.Join(os.Rename(folder, away), os.Mkdir(folder, 0o755)))
	return away
}

// A kind is one way to make a source of a folder.
type kind struct {
	name string
	// prepare returns what to include.
	prepare func(h *host, folder string) string
	// hasRecipes says that it knows chunks; needsSHA1 that it knows only SHA-1.
	hasRecipes, needsSHA1 bool
	// served says that a web server stands between the host and the folder.
	served bool
}

var kinds = []kind{
	{name: "indexed folder", hasRecipes: true, prepare: func(h *host, folder string) string {
		h.mkindex(folder, index.Options{})
		return folder
	}},
	{name: "index elsewhere", hasRecipes: true, prepare: func(h *host, folder string) string {
		return h.mkindex(folder, index.Options{Output: filepath.Join(h.TempDir(), "dvd.index")})
	}},
	{name: "Coda", needsSHA1: true, prepare: func(h *host, folder string) string {
		return h.mkindex(folder, index.Options{Format: index.Coda})
	}},
	{name: "SHA1SUMS", needsSHA1: true, prepare: func(h *host, folder string) string {
		return h.writeList(folder, "SHA1SUMS", func(name string, data []byte) string {
			return fmt.Sprintf("%x  ./%s\n", sha1.Sum(data), name)
		})
	}},
	{name: "B3SUMS", prepare: func(h *host, folder string) string {
		return h.writeList(folder, "B3SUMS", func(name string, data []byte) string {
			return fmt.Sprintf("BLAKE3 (%s) = %x\r\n", name, blake3.Sum256(data))
		})
	}},
	{name: "plain folder", hasRecipes: true, prepare: func(_ *host, folder string) string { return folder }},
	{name: "web", hasRecipes: true, served: true, prepare: func(h *host, folder string) string {
		h.mkindex(folder, index.Options{})
		return h.publish(folder)
	}},
}

// forEachKind runs test with a device that holds tree and is included.
func forEachKind(t *testing.T, tree files, test func(h *host, k kind, folder string)) {
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			onHost(t, func(h *host) {
				folder := h.newDevice(tree)
				h.include(k.prepare(h, folder))
				test(h, k, folder)
			})
		})
	}
}
