package devices

import (
	"crypto/sha1"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/zeebo/blake3"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/lookaside"
)

func TestIndexesFromCodasOwnToolGiveHits(t *testing.T) {
	samples, _ := filepath.Abs("../../../../../shared/samples/coda-device")
	tree := files{}
	for _, name := range []string{"readme.txt", "notes/shopping list.txt", "notes/numbers.txt"} {
		data, err := os.ReadFile(filepath.Join(samples, "tree", name))
		if err != nil {
			t.Skip("the Coda samples are not beside the checkout")
		}
		// Under other names only the index's hashes can find them.
		tree[fmt.Sprint("file", len(tree))] = string(data)
	}
	s := newSite(t, tree)
	for _, name := range []string{"index.lka", "tree/inside.lka"} {
		l := s.mount(metered).include(filepath.Join(samples, name))
		l.readFromSources()
		if got := l.sources()[0]; got.Kind != "coda" || got.Hits != 3 {
			t.Errorf("%s: %+v", name, got)
		}
	}
}

func TestListsAndUnindexedFoldersGiveHits(t *testing.T) {
	tree := project(20)
	tree["large"] = noise(100, 900_000)
	s := newSite(t, tree)
	var sha1s, blake3s strings.Builder
	for name, data := range tree {
		fmt.Fprintf(&sha1s, "%X *%s\r\n", sha1.Sum([]byte(data)), strings.ReplaceAll(name, "/", `\`))
		fmt.Fprintf(&blake3s, "BLAKE3 (%s) = %x\n", name, blake3.Sum256([]byte(data)))
	}
	device := s.folder(tree)
	s.write(device, files{"SHA1SUMS": "\ufeff" + sha1s.String(), "B3SUMS": blake3s.String()})
	before := s.cluster.NewDir("before")
	_, err := s.server.Output(s.server.Command("cp", "-a", device+"/.", before))
	s.check(err)
	for _, source := range []string{device + "/SHA1SUMS", device + "/B3SUMS", device} {
		s.mount(metered).include(source).readFromSources()
	}
	s.check(rig.CompareTrees(before, device))
}

func TestDeviceSavesTrafficOnASlowLinkThatIsNotMetered(t *testing.T) {
	s := newSite(t, project(60))
	s.mountSlowly().include(s.indexed(s.tree)).readWithin(0.25)
}

func TestFilesChangedBehindTheIndexComeFromTheServer(t *testing.T) {
	s := newSite(t, project(10))
	device := s.indexed(s.tree)
	s.write(device, files{"src/part00/file1.c": noise(999, 20_000)})
	s.check(os.Remove(device + "/src/part01/file1.c"))
	l := s.mount(metered).include(device)
	l.read()
	if got := l.source(device); got.Hits != 8 || got.StaleHits != 2 {
		t.Errorf("%+v", got)
	}
}

func TestRememberedDeviceServesOfflineAfterARemount(t *testing.T) {
	tree := project(10)
	tree["large"] = noise(100, 900_000)
	s := newSite(t, tree)
	device := s.indexed(tree)
	l := s.mount(metered).include(device)
	l.Run("hoard", "add", l.Dir, "--names-only")
	l.Run("hoard", "walk")
	// This one finds the recipe cached, and must fetch no content either.
	l.Run("hoard", "walk")
	s.server.Stop()
	l.Restart()
	l.await(device, lookaside.Ready)
	l.readFromSources()
}

func TestMeteredMountReadsLessAhead(t *testing.T) {
	const wanted = 2 << 20
	s := newSite(t, files{"film": noise(1, 6*wanted)})
	// With a source, the distance does not depend on how fast the link seems.
	unrelated := s.indexed(files{"other": "file"})
	start := func(flags ...string) *laptop {
		// A file under this size would be fetched whole on any link.
		l := s.mount(rig.MountOptions{Flags: append(flags, "--whole-file-size", "1M")}).include(unrelated)
		f, err := os.Open(l.Path("film"))
		s.check(err)
		_, err = io.CopyN(io.Discard, f, wanted)
		s.check(errors.Join(err, f.Close()))
		return l
	}
	thrifty, lavish := start("--metered"), start()
	// The one that began first has had longer to read ahead.
	lavish.AwaitStatus("read-ahead", func(status api.Status) bool { return status.BytesFromServer > 4*wanted })
	if got := thrifty.Status().BytesFromServer; got > 5*wanted/2 {
		t.Errorf("reading %d bytes fetched %d", wanted, got)
	}
}
