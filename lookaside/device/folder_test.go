package device

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/caravanfs/caravanfs/internal/lookaside/shelf"
	"github.com/caravanfs/caravanfs/internal/lookaside/tree"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

func TestFolderServesByPathBeforeItsNamesAreKnown(t *testing.T) {
	onHost(t, func(h *host) {
		s := &source{tree: tree.New(h.newDevice(sample), false)}
		s.Shelf = shelf.Unindexed(s)
		buf := make([]byte, 100)
		for _, path := range []string{"src/main.c", "project/src/main.c"} {
			if n, err := s.Older(h.Context(), lookaside.Want{Path: path}, buf, 0); string(buf[:n]) != sample["src/main.c"] {
				h.Errorf("%s: read %q, %v", path, buf[:n], err)
			}
		}
	})
}

func TestFolderServesByPathWhileItHasNoIndex(t *testing.T) {
	onHost(t, func(h *host) {
		h.stateDir = ""
		h.remount()
		h.include(filepath.Dir(h.newDevice(sample)))
		h.requireAll(sample)
		if h.has("renamed", sample["readme"]) {
			h.Error("the folder was indexed after all")
		}
	})
}

func TestFolderServesAFileUpdatedSinceItWasIndexed(t *testing.T) {
	onHost(t, func(h *host) {
		checkout, pulled := h.newDevice(sample), files{"src/main.c": "int main(void);"}
		h.include(checkout)
		h.write(checkout, pulled)
		h.requireAll(pulled)
	})
}

func TestFolderIndexIsKeptInTheCacheAndBroughtUpToDate(t *testing.T) {
	onHost(t, func(h *host) {
		checkout := h.newDevice(sample)
		h.include(checkout)
		// Only the kept index can still promise the old bytes of this file.
		info, err := os.Stat(checkout + "/readme")
		h.check(err)
		h.write(checkout, files{"readme": "READ ME", "added": "added"})
		h.check(os.Chtimes(checkout+"/readme", info.ModTime(), info.ModTime()))
		h.remount()
		h.await(lookaside.Ready)
		if h.has("", "READ ME") || !h.has("", "added") {
			h.Error("the folder was hashed again in full, or not at all")
		}
	})
}

func TestBackgroundIndexingStaysOutOfMountedVolumes(t *testing.T) {
	onHost(t, func(h *host) {
		home := h.newDevice(files{"notes": "mine", "work/remote": "on the server"})
		h.mount(media.Mount{Point: home + "/work", Type: "fuse.caravanfs"})
		h.include(home)
		if h.stats().Entries != 1 || h.older("work/remote") != none {
			h.Errorf("the volume was indexed: %+v", h.stats())
		}
	})
}
