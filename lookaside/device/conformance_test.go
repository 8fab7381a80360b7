package device

import (
	"errors"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

// Every kind of source must pass every test in this file.

var (
	large  = noise(1, 3*content.ChunkSize+100)
	sample = files{"readme": "read me", "src/main.c": "int main;", "src/copy.c": "int main;", "img/disk": large}
)

func TestCurrentDeviceSuppliesEveryChunk(t *testing.T) {
	forEachKind(t, sample, func(h *host, k kind, _ string) {
		h.requireAll(sample)
		if s := h.stats(); s.Entries != int64(len(sample)) || s.StaleHits != 0 || s.BytesSaved < int64(len(large)) {
			h.Errorf("stats are %+v", s)
		}
		if _, recipes := h.read("img/disk", large); (recipes == 0) != k.hasRecipes {
			h.Errorf("%d recipes came from the server", recipes)
		}
		if h.NeedsSHA1() != k.needsSHA1 {
			h.Errorf("NeedsSHA1 is %v", h.NeedsSHA1())
		}
	})
}

func TestContentIsFoundUnderAnyName(t *testing.T) {
	forEachKind(t, sample, func(h *host, _ kind, _ string) {
		h.requireAll(files{"renamed/since": "read me", "": "int main;"})
		if h.has("readme", "never seen") || h.stats().StaleHits != 0 {
			h.Errorf("unknown content is not a plain miss: %+v", h.stats())
		}
	})
}

func TestEditedAndDeletedFilesAreStaleAndOtherCopiesServe(t *testing.T) {
	forEachKind(t, sample, func(h *host, _ kind, folder string) {
		h.write(folder, files{"readme": "READ ME"})
		h.check(os.Remove(filepath.Join(folder, "src/copy.c")))
		if h.has("readme", "read me") || !h.has("src/copy.c", "int main;") {
			h.Error("an edited file was used, or a second copy was not")
		}
		if s := h.stats(); s.StaleHits != 2 || s.Hits != 1 || s.State != lookaside.Ready {
			h.Errorf("stats are %+v", s)
		}
	})
}

func TestLargeFileTakesItsUnchangedChunksFromTheDevice(t *testing.T) {
	forEachKind(t, sample, func(h *host, _ kind, _ string) {
		edited := large[:content.ChunkSize+7] + "edit" + large[content.ChunkSize+11:] + "appended"
		if chunks, _ := h.read("img/disk", edited); chunks != 2 {
			h.Errorf("%d chunks came from the server, want the edited one and the last", chunks)
		}
	})
}

func TestOlderVersionIsFoundWhereverTheDeviceKeepsTheTree(t *testing.T) {
	volume := files{
		"Makefile": "top", "kernel/Makefile": "kernel's", "kernel/fork.c": "fork", "kernel/sched/Makefile": "sched's",
		"arch/x86/kernel/Makefile": "x86's", "net/Mark.h": "upper", "net/mark.h": "lower",
	}
	layouts := map[string]struct{ from, to string }{
		"the same place":       {"", ""},
		"under another folder": {"", "backup/linux-6.1/"},
		"only a subtree":       {"kernel/", ""},
		"a subtree elsewhere":  {"kernel/", "old/kernel/"},
	}
	for name, layout := range layouts {
		onDevice, expected := files{}, files{"kernel/new.c": none}
		for path, data := range volume {
			if rest, ok := strings.CutPrefix(path, layout.from); ok {
				onDevice[layout.to+rest], expected[path] = data, data
			}
		}
		t.Run(name, func(t *testing.T) {
			forEachKind(t, onDevice, func(h *host, _ kind, _ string) {
				for path, want := range expected {
					if got := h.older(path); got != want {
						h.Errorf("%s: got %q, want %q", path, got, want)
					}
				}
			})
		})
	}
}

func TestFilesAreFoundAfterTheDeviceRespellsTheirNames(t *testing.T) {
	long := strings.Repeat("long ", 16)
	renames := [][2]string{
		{"caf\u00e9", "cafe\u0301"}, {"Docs", "DOCS"}, {"DOCS/ReadMe.txt", "DOCS/readme.TXT"},
		{long + "one.txt", long[:64]}, {long + "two.txt", long[:59] + "1.txt"}, {"a:b", "a_b"},
	}
	tree := files{"caf\u00e9/menu": "1", "Docs/ReadMe.txt": "2", long + "one.txt": "3", long + "two.txt": "4", "a:b": "5"}
	forEachKind(t, tree, func(h *host, _ kind, folder string) {
		for _, r := range renames {
			h.check(os.Rename(filepath.Join(folder, r[0]), filepath.Join(folder, r[1])))
		}
		h.requireAll(tree)
	})
}

func TestOlderVersionIsFoundUnderARespelledName(t *testing.T) {
	long := strings.Repeat("long ", 16)
	forEachKind(t, files{"CAFE\u0301/MENU": "1", long[:64]: "2"}, func(h *host, _ kind, _ string) {
		if got := h.older("caf\u00e9/menu") + h.older(long+".txt"); got != "12" {
			h.Errorf("got %q", got)
		}
	})
}

func TestOnlyRegularFilesInsideTheDeviceAreOpened(t *testing.T) {
	tree := files{"link": "secret", "folder/file": "secret too", "fifo": "piped", "kept": "kept"}
	forEachKind(t, tree, func(h *host, _ kind, folder string) {
		outside := h.newDevice(tree)
		for _, name := range []string{"link", "folder"} {
			path := filepath.Join(folder, name)
			h.check(errors.Join(os.RemoveAll(path), os.Symlink(filepath.Join(outside, name), path)))
		}
		fifo := filepath.Join(folder, "fifo")
		h.check(errors.Join(os.Remove(fifo), syscall.Mkfifo(fifo, 0o644)))
		for path, data := range tree {
			if want := path == "kept"; h.has(path, data) != want || (h.older(path) != none) != want {
				h.Errorf("%s: readable is not %v", path, want)
			}
		}
	})
}

func TestEmptyMountPointIsAbsentAndLeftAlone(t *testing.T) {
	forEachKind(t, sample, func(h *host, _ kind, folder string) {
		away := h.unplug(folder)
		if h.has("readme", "read me") || h.stats().State != lookaside.Absent || h.stats().StaleHits != 0 {
			h.Errorf("just after unplugging: %+v", h.stats())
		}
		h.remount()
		h.await(lookaside.Absent)
		time.Sleep(time.Minute)
		// Removing the mount point fails if anything was written there.
		h.check(errors.Join(os.Remove(folder), os.Rename(away, folder)))
		h.await(lookaside.Ready)
		h.requireAll(sample)
	})
}

func TestDeviceIsFoundAgainAtAnotherPath(t *testing.T) {
	forEachKind(t, sample, func(h *host, k kind, folder string) {
		if k.served {
			h.Skip("a URL has no mount point that could change")
		}
		included := h.stats().Source
		away := h.unplug(folder)
		h.await(lookaside.Absent)
		stranger := h.newDevice(files{"other": "someone else's"})
		k.prepare(h, stranger)
		h.mount(media.Mount{Point: stranger}, media.Mount{Point: away})
		h.await(lookaside.Ready)
		h.requireAll(sample)

		h.remount()
		h.await(lookaside.Ready)
		h.requireAll(sample)
		h.check(h.Exclude(included))
	})
}

func TestSourceIsExcludedByItsFolderAndLeavesNothingBehind(t *testing.T) {
	forEachKind(t, sample, func(h *host, k kind, folder string) {
		if k.served {
			folder = urlOf(folder) + "/"
		}
		h.check(h.Exclude(folder))
		if left, _ := os.ReadDir(h.stateDir); h.Active() || len(left) != 1 {
			h.Errorf("active %v, with %v", h.Active(), left)
		}
	})
}

func TestDeviceIsNeitherWrittenNorHeldOpen(t *testing.T) {
	for _, k := range kinds {
		t.Run(k.name, func(t *testing.T) {
			onHost(t, func(h *host) {
				folder := h.newDevice(sample)
				source := k.prepare(h, folder)
				before, after := files{}, files{}
				h.visit(folder, func(name string, data []byte) { before[name] = string(data) })
				h.include(source)
				h.requireAll(sample)
				h.older("readme")
				h.visit(folder, func(name string, data []byte) { after[name] = string(data) })
				if !maps.Equal(before, after) {
					h.Error("the device changed")
				}
				synctest.Wait()
				descriptors, _ := filepath.Glob("/proc/self/fd/*")
				for _, fd := range descriptors {
					if target, _ := os.Readlink(fd); strings.HasPrefix(target, folder) {
						h.Errorf("%s is held open", target)
					}
				}
			})
		})
	}
}
