package device

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/sys/media"
	"github.com/caravanfs/caravanfs/lookaside"
)

func TestBadSourcesGetOneClearLine(t *testing.T) {
	onHost(t, func(h *host) {
		damaged := h.newDevice(sample)
		h.check(os.Truncate(h.mkindex(damaged, index.Options{}), 100))
		newer := h.newDevice(files{index.DefaultName: "CaravanFS index\n\x03\x00"})
		disguised := h.newDevice(files{index.DefaultName: fmt.Sprintf("%x  /etc/passwd\n", sha1.Sum(nil))})
		volume, other := h.newDevice(sample), h.newDevice(files{"letter": "Dear Ana"})
		h.mount(media.Mount{Point: volume, Type: "fuse.caravanfs"})
		h.check(errors.Join(syscall.Mkfifo(other+"/fifo", 0o644), os.Symlink(volume, other+"/link")))
		for source, want := range map[string]string{
			damaged:           "the index is damaged; run mkindex " + damaged,
			disguised:         "the index is damaged; run mkindex " + disguised,
			newer:             "the index is from a newer version (3); upgrade, or run mkindex " + newer,
			other + "/letter": "not an index or a checksum list in UTF-8; include its folder instead",
			other + "/fifo":   "not an index or a checksum list in UTF-8; include its folder instead",
			other + "/nope":   "not there; is the device plugged in?",
			h.TempDir():       "the folder is empty; is the device plugged in?",
			volume + "/src":   errOwnVolume.Error(),
			other + "/link":   errOwnVolume.Error(),
			"relative":        "give the absolute path of an index, a checksum list or a folder",
		} {
			if err := h.Include(h.Context(), source); err == nil || err.Error() != source+": "+want {
				h.Errorf("got  %v\nwant %s: %s", err, source, want)
			}
		}
	})
}

func TestIndexOnADeviceCannotLeadOutOfIt(t *testing.T) {
	onHost(t, func(h *host) {
		private, key := h.newDevice(files{"secret": "secret"}), h.newDevice(sample)
		h.mount(media.Mount{Point: key, Type: "vfat"})
		h.mkindex(private, index.Options{Output: filepath.Join(key, index.DefaultName)})
		named := h.mkindex(private, index.Options{Output: filepath.Join(key, "holiday.index")})
		linked := h.mkindex(key+"/src", index.Options{Output: filepath.Join(key, "src.index")})
		h.check(errors.Join(os.RemoveAll(key+"/src"), os.Symlink(private, key+"/src")))
		for _, source := range []string{key, named, linked} {
			if err := h.Include(h.Context(), source); err == nil || !strings.Contains(err.Error(), "outside the device") {
				h.Errorf("%s: got %v", source, err)
			}
		}
	})
}

func TestUnaskedMediumNeedsItsOwnIndex(t *testing.T) {
	onHost(t, func(h *host) {
		key := h.newDevice(sample)
		h.mkindex(key, index.Options{Format: index.Coda})
		request := lookaside.Request{Path: key, Unasked: true}
		if _, err := open(h.Context(), request, nil); !errors.Is(err, lookaside.ErrAbsent) {
			h.Errorf("with no index: %v", err)
		}
		h.mkindex(key, index.Options{})
		_, err := open(h.Context(), request, nil)
		h.check(err)
	})
}

func TestIndexWorksOnAnotherMachine(t *testing.T) {
	onHost(t, func(h *host) {
		key := h.newDevice(files{"tree/a": "beside its index"})
		h.mkindex(key+"/tree", index.Options{Output: key + "/tree.index"})
		h.mkindex(key, index.Options{})
		moved := h.unplug(key)
		h.check(os.Symlink(moved+"/"+index.DefaultName, key+"/shortcut"))
		for _, source := range []string{moved, moved + "/tree.index", key + "/shortcut"} {
			h.include(source)
			h.requireAll(files{"a": "beside its index"})
			h.check(h.Clear())
		}
	})
}

func TestIndexMovedAwayFromItsTreeStillFindsIt(t *testing.T) {
	onHost(t, func(h *host) {
		made := h.mkindex(h.newDevice(sample), index.Options{Output: h.TempDir() + "/dvd.index"})
		moved := h.newDevice(files{"deep/down/other": ""}) + "/deep/down/dvd.index"
		h.check(os.Rename(made, moved))
		h.include(moved)
		h.requireAll(sample)
	})
}

func TestFolderAndItsIndexAreOneSource(t *testing.T) {
	onHost(t, func(h *host) {
		key := h.newDevice(sample)
		h.include(h.mkindex(key, index.Options{}))
		h.include(key)
		if len(h.List()) != 1 {
			h.Errorf("got %+v", h.List())
		}
		h.check(h.Exclude(filepath.Join(key, index.DefaultName)))
	})
}

func TestRunningMkindexTakesEffectByItself(t *testing.T) {
	onHost(t, func(h *host) {
		key := h.newDevice(sample)
		h.include(key)
		for _, added := range []string{"a first index", "a second index"} {
			h.write(key, files{added: added})
			h.mkindex(key, index.Options{})
			h.eventually(added, func() bool { return h.has("", added) })
		}
	})
}

func TestRealCodaIndexesGiveHits(t *testing.T) {
	samples, _ := filepath.Abs("../../../shared/samples/coda-device")
	if _, err := os.Stat(samples); err != nil {
		t.Skip("the Coda samples are not beside the checkout")
	}
	for _, name := range []string{"index.lka", "tree/inside.lka"} {
		onHost(t, func(h *host) {
			h.include(filepath.Join(samples, name))
			h.visit(samples+"/tree", func(path string, data []byte) {
				if path != "inside.lka" && !h.has("", string(data)) {
					h.Errorf("%s does not find %s", name, path)
				}
			})
		})
	}
}

func TestListsFindFilesByThePathsThatPeopleWrite(t *testing.T) {
	onHost(t, func(h *host) {
		key, outside := h.newDevice(files{"docs/caf\u00e9": "inside"}), h.newDevice(files{"file": "outside"})
		relative, _ := filepath.Rel(key, outside+"/file")
		for _, line := range [][2]string{
			{"KEY/docs/caf\u00e9", "inside"},
			{"docs/caf\xe9", "inside"}, // Windows-1252
			{"/media/once/KEY/docs/caf\u00e9", "inside"},
			{"E:\\docs\\caf\u00e9", "inside"},
			{outside + "/file", "outside"},
			{relative, "outside"},
		} {
			h.write(key, files{"SHA1SUMS": fmt.Sprintf("%x  %s\n", sha1.Sum([]byte(line[1])), line[0])})
			if h.include(key + "/SHA1SUMS"); !h.has("", line[1]) {
				h.Errorf("%q was not found", line[0])
			}
		}
	})
}

func TestListInACodePageIsNamedInTheLog(t *testing.T) {
	onHost(t, func(h *host) {
		for name, warns := range map[string]bool{"caf\u00e9": false, "caf\xa8\xa6": true} {
			key := h.newDevice(files{"SHA1SUMS": fmt.Sprintf("%x  %s\n", sha1.Sum(nil), name)})
			var log strings.Builder
			source, err := Open(h.Context(), lookaside.Request{Path: key + "/SHA1SUMS", Logger: slog.New(slog.NewTextHandler(&log, nil))})
			h.check(err)
			h.check(source.Close())
			if strings.Contains(log.String(), "save the list as UTF-8") != warns {
				h.Errorf("for %q the log has %q", name, log.String())
			}
		}
	})
}

func TestSHA1ListServesByPathWhenTheServerSendsNoSHA1(t *testing.T) {
	forEachKind(t, sample, func(h *host, _ kind, _ string) {
		ref := content.ChunkRef([]byte(sample["readme"]))
		if _, ok := h.Fetch(h.Context(), lookaside.Want{Block: content.Piece{Ref: ref}, File: ref, Path: "readme"}, 0); !ok {
			h.Error("not found")
		}
	})
}

func TestFileCarriedInPartsUnderAnotherNameIsWhole(t *testing.T) {
	onHost(t, func(h *host) {
		const cut = 2 * content.ChunkSize
		whole := large[:cut+100]
		key := h.newDevice(files{"a%3Ab.001": whole[:cut], "a%3Ab.002": whole[cut:]})
		h.mkindex(key, index.Options{Known: []index.Entry{
			{Path: "a%3Ab.001", Origin: "vm/a:b"}, {Path: "a%3Ab.002", Origin: "vm/a:b", Offset: cut},
		}})
		h.include(key)
		if chunks, recipes := h.read("vm/a:b", whole); chunks+recipes > 0 {
			h.Errorf("%d chunks and %d recipes came from the server", chunks, recipes)
		}
		across, _ := h.Older(h.Context(), lookaside.Want{Path: "vm/a:b"}, cut-5, 10, 0)
		if h.older("vm/a:b") != whole || string(across) != whole[cut-5:cut+5] {
			h.Error("the older version is not the parts joined")
		}
	})
}

func TestNestedRecipesComeFromTheIndex(t *testing.T) {
	onHost(t, func(h *host) {
		// The file is sparse and its hashes are made up: recipes need only the index.
		chunks := make([]content.Digest, content.Fanout+2)
		for i := range chunks {
			chunks[i] = content.ChunkRef(fmt.Append(nil, i)).Digest
		}
		size := int64(len(chunks)) * content.ChunkSize
		file, _ := content.Assemble(size, chunks, content.Discard)
		key := h.newDevice(files{"disk": ""})
		h.check(os.Truncate(key+"/disk", size))
		info, err := os.Stat(key + "/disk")
		h.check(err)
		h.mkindex(key, index.Options{Known: []index.Entry{{Path: "disk", Size: size, ModTime: info.ModTime(), Digest: file.Digest, Chunks: chunks}}})
		h.include(key)

		const span = content.Fanout * content.ChunkSize
		tail, _ := content.Assemble(size-span, chunks[content.Fanout:], content.Discard)
		edited := content.Ref{Size: size, Digest: content.Digest{1}}
		for name, w := range map[string]lookaside.Want{
			"the top":                    {Block: content.Piece{Ref: file}, File: file},
			"a lower one":                {Block: content.Piece{Ref: tail, Offset: span}, File: file},
			"a lower one, after an edit": {Block: content.Piece{Ref: tail, Offset: span}, File: edited, Path: "disk"},
		} {
			if _, ok := h.Fetch(h.Context(), w, 0); !ok {
				h.Errorf("%s: not found", name)
			}
		}
	})
}
