package venus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/server"
	"github.com/caravanfs/caravanfs/venus/internal/view"
)

func noise(seed byte, size int) []byte {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(data)
	return data
}

func (h *host) expect(want map[string]string) {
	h.t.Helper()
	got := h.snapshot().contents()
	maps.DeleteFunc(got, func(_, data string) bool { return data == "" })
	if !maps.Equal(got, want) {
		h.t.Fatalf("%s has %.30q, want %.30q", h.options.Host, got, want)
	}
}

// importTree writes files into a new folder and imports it.
func (w *world) importTree(files map[string]string) string {
	dir := w.t.TempDir()
	for at, data := range files {
		must(w.t, os.MkdirAll(filepath.Dir(filepath.Join(dir, at)), 0o755))
		must(w.t, os.WriteFile(filepath.Join(dir, at), []byte(data), 0o644))
	}
	_, err := importer.Local(context.Background(), w.server, server.DefaultVolume, dir, importer.Options{})
	must(w.t, err)
	return dir
}

func TestClientWorksWithAndWithoutSHA1(t *testing.T) {
	for _, offered := range []bool{true, false} {
		t.Run(fmt.Sprint(offered), func(t *testing.T) {
			t.Parallel()
			world := newWorld(t, func(o *server.Options) { o.WithoutSHA1 = !offered })
			files := map[string]string{"d/e/small": "small", "d/large": string(noise(1, 3*content.ChunkSize)), "on-device": string(noise(2, 9000))}
			world.importTree(files)
			device := t.TempDir()
			must(t, os.WriteFile(filepath.Join(device, "renamed"), noise(2, 9000), 0o644))
			_, err := index.Build(context.Background(), device, index.Options{Format: index.Coda})
			must(t, err)

			metered := func(o *Options) { o.Metered = true }
			ana, ben := world.host("ana", metered), world.host("ben", metered)
			must(t, ana.Sources().Include(context.Background(), filepath.Join(device, "index.lka")))
			ana.expect(files)
			ben.expect(files)
			// A Coda index can be searched only by SHA-1.
			if hit := ana.Status().BytesFromLookaside > 0; hit != offered {
				t.Errorf("the device was used: %v, want %v", hit, offered)
			}
			files["d/large"] = "moved along" + files["d/large"]
			must(t, ana.write("d/large", []byte(files["d/large"])))
			ana.sync()
			ben.sync()
			before := ben.Status().BytesFromServer
			ben.expect(files)
			if ana.Status().BytesToServer >= 50_000 || ben.Status().BytesFromServer-before >= 50_000 {
				t.Error("the edit did not travel as deltas")
			}
		})
	}
}

func TestRestoredServerIsOfferedWhatItLost(t *testing.T) {
	world := newWorld(t)
	ana := world.host("ana")
	for _, at := range []string{"edited", "same", "moved-on"} {
		must(t, ana.write(at, []byte("old "+at)))
	}
	ana.sync()
	restore := world.backUp()

	must(t, ana.mkdir("new"))
	must(t, ana.write("new/file", []byte("only after the backup")))
	must(t, ana.write("edited", []byte("newer")))
	ana.sync()
	ana.Disconnect()
	must(t, ana.write("new/pending", []byte("never sent")))
	restore()
	ben := world.host("ben")
	must(t, ben.write("moved-on", []byte("after the restore")))
	ben.sync()

	ana.sync()
	ben.sync()
	conflicts, err := ben.Conflicts(context.Background())
	if err != nil || len(conflicts) != 0 {
		t.Fatalf("conflicts: %+v, %v", conflicts, err)
	}
	want := map[string]string{
		"edited": "newer", "same": "old same", "moved-on": "after the restore",
		"new/file": "only after the backup", "new/pending": "never sent",
	}
	ana.expect(want)
	ben.expect(want)
}

func TestClientFarBehindRevalidatesInsteadOfReadingTheLog(t *testing.T) {
	world := newWorld(t)
	ana, ben := world.host("ana", func(o *Options) { o.mostBehind = 100 }), world.host("ben")
	want := map[string]string{"kept": "1", "changed": "2", "deleted": "3"}
	for at, data := range want {
		must(t, ana.write(at, []byte(data)))
	}
	ana.sync()
	ana.Disconnect()
	must(t, ana.write("offline", []byte("4")))
	ben.sync()
	must(t, errors.Join(ben.write("changed", []byte("5")), ben.remove(context.Background(), "deleted"), ben.mkdir("many")))
	want = map[string]string{"kept": "1", "changed": "5", "offline": "4"}
	for i := range 1000 {
		at := fmt.Sprint("many/", i)
		want[at] = at
		must(t, ben.write(at, []byte(at)))
	}
	ben.sync()

	before := ana.Status().BytesFromServer
	ana.sync()
	if moved := ana.Status().BytesFromServer - before; moved > 15_000 {
		t.Errorf("catching up took %d bytes, which is as much as the log", moved)
	}
	ana.expect(want)
}

func TestCopiedCacheDeliversItsPendingWorkOnce(t *testing.T) {
	world := newWorld(t)
	ana := world.host("ana")
	ana.sync()
	ana.Disconnect()
	must(t, errors.Join(ana.mkdir("d"), ana.write("d/shared", []byte("from both")), ana.parts.Store.Sync()))
	twin := &host{t: t, world: world, disk: ana.disk.Reboot(), options: ana.options}
	twin.options.Dial, twin.options.CacheDir = twin.dial, t.TempDir()
	twin.open()
	defer func() { _ = twin.Close() }()
	must(t, twin.write("d/twin", []byte("twin")))
	twin.sync()
	must(t, ana.write("d/ana", []byte("ana")))
	ana.sync()
	ana.expect(map[string]string{"d/shared": "from both", "d/twin": "twin", "d/ana": "ana"})
}

func TestUndoneOfflineWorkIsNeverSent(t *testing.T) {
	ctx, ana := context.Background(), newWorld(t).host("ana")
	must(t, ana.write("notes", []byte("first")))
	ana.sync()
	ana.Disconnect()
	for i := range byte(20) {
		must(t, errors.Join(ana.mkdir("build"), ana.write("build/out", noise(i, 100_000)), ana.remove(ctx, "build/out"), ana.remove(ctx, "build")))
		must(t, errors.Join(ana.write("notes.tmp", noise(100+i, 10_000)), ana.rename(ctx, "notes.tmp", "notes", Replace)))
	}
	if s := ana.Status(); s.Pending != 2 || s.PendingBytes != 10_000 {
		t.Errorf("%d changes and %d bytes are pending, want the last save alone", s.Pending, s.PendingBytes)
	}
	ana.sync()
	ana.expect(map[string]string{"notes": string(noise(119, 10_000))})
}

func TestDeletedOpenFileStaysDeleted(t *testing.T) {
	ctx, ana := context.Background(), newWorld(t).host("ana")
	file, err := ana.create(ctx, "scratch")
	must(t, errors.Join(err, ana.remove(ctx, "scratch"), ana.Tree().Write(ctx, file, []byte("secret"), 0), ana.closeFile(ctx, file)))
	ana.sync()
	ana.expect(map[string]string{})
}

// flip damages every place in the host's log that holds the given bytes.
func (h *host) flip(needle []byte) {
	names, err := h.disk.List()
	must(h.t, err)
	found := false
	for _, name := range names {
		f, err := h.disk.Open(name)
		must(h.t, err)
		data := make([]byte, 4<<20)
		n, _ := f.ReadAt(data, 0)
		for at := bytes.Index(data[:n], needle); at >= 0; at = bytes.Index(data[:n], needle) {
			h.disk.FlipBit(name, int64(at+len(needle)/2)*8)
			h.disk.FlipBit(name, int64(at+len(needle)/2)*8+9)
			data[at], found = ^data[at], true
		}
	}
	if !found {
		h.t.Fatalf("%.20q is not on the disk", needle)
	}
}

func TestDamagedPendingFileIsNamedAndBlocksNothing(t *testing.T) {
	world := newWorld(t)
	ana := world.host("ana")
	ana.sync()
	ana.Disconnect()
	must(t, errors.Join(ana.write("hurt", noise(1, 5000)), ana.write("sound", []byte("fine"))))
	ana.flip(noise(1, 5000))
	must(t, ana.Reconnect(context.Background()))
	if err := ana.Sync(context.Background()); err == nil || !strings.Contains(err.Error(), "hurt") {
		t.Fatalf("sync: %v", err)
	}
	if _, err := ana.read("hurt"); err == nil {
		t.Error("damaged content was read")
	}
	world.host("ben").expect(map[string]string{"sound": "fine"})
	must(t, ana.write("hurt", noise(1, 5000)))
	ana.sync()
	world.host("cyd").expect(map[string]string{"sound": "fine", "hurt": string(noise(1, 5000))})
}

func TestDamagedNameIsNeverTakenForAMissingFile(t *testing.T) {
	const name = "a-name-that-stands-out"
	world := newWorld(t)
	world.importTree(map[string]string{name: "data", "other": "more"})
	ana := world.host("ana")
	ana.snapshot()
	must(t, ana.Close())
	ana.flip([]byte(name))
	ana.partition(true)
	ana.open()
	if _, err := ana.read(name); errors.Is(err, syscall.ENOENT) {
		t.Error("offline, the file was said not to exist")
	}
	ana.partition(false)
	ana.sync()
	ana.expect(map[string]string{name: "data", "other": "more"})
}

func TestScanOfManyFilesTakesFewRequests(t *testing.T) {
	world, files := newWorld(t), map[string]string{}
	for i := range 600 {
		files[fmt.Sprintf("src/%02d/%03d", i/20, i)] = string(noise(byte(i), 500+i))
	}
	files["zoo/unrelated"] = string(noise(0, 200_000))
	world.importTree(files)
	ana := world.host("ana")
	for i := range 600 {
		at := fmt.Sprintf("src/%02d/%03d", i/20, i)
		if data, err := ana.read(at); err != nil || string(data) != files[at] {
			t.Fatalf("%s: %v", at, err)
		}
	}
	if s := ana.Status(); s.Requests > 150 || ana.parts.Cache.Has(refOf(files["zoo/unrelated"])) {
		t.Errorf("the scan took %d requests, or went past its folder", s.Requests)
	}
}

func TestListingTakesItsDigestsFromADevice(t *testing.T) {
	world, files := newWorld(t), map[string]string{}
	for i := range 2000 {
		files[fmt.Sprintf("d/%04d", i)] = fmt.Sprint("file ", i)
	}
	device := world.importTree(files)
	must(t, os.WriteFile(filepath.Join(device, "d/0007"), []byte("stale"), 0o644))
	// This entry agrees with the served file in all that a listing says of it.
	info, err := os.Stat(filepath.Join(device, "d/1999"))
	must(t, err)
	forged := index.Entry{Path: "d/1999", Size: info.Size(), ModTime: info.ModTime(), Digest: refOf(files["d/1999"]).Digest}
	forged.Digest[31]++

	traffic := map[string]int64{}
	for name, known := range map[string][]index.Entry{"none": nil, "honest": nil, "forged": {forged}} {
		h := world.host(name, func(o *Options) { o.Metered = true })
		if name != "none" {
			path := filepath.Join(t.TempDir(), "index")
			_, err := index.Build(context.Background(), device, index.Options{Output: path, Known: known})
			must(t, errors.Join(err, h.Sources().Include(context.Background(), path)))
		}
		dir, err := h.find(context.Background(), "d")
		must(t, err)
		h.list(dir.Handle)
		traffic[name] = h.Status().BytesFromServer
		h.expect(files)
	}
	if traffic["honest"] > traffic["none"]/2 || traffic["forged"] < traffic["honest"]+5000 {
		t.Errorf("the listings took %v bytes", traffic)
	}
}

func TestRepeatedSavesKeepTheirPlaceForSyncAndLeaveNothingBehind(t *testing.T) {
	ana := newWorld(t).host("ana")
	ana.Disconnect()
	must(t, ana.write("f", []byte("first")))
	mark := ana.parts.View.Outbox.Mark()
	for i := range 50 {
		must(t, errors.Join(ana.write("tmp", fmt.Append(nil, i)), ana.rename(context.Background(), "tmp", "f", Replace)))
	}
	box := ana.parts.View.Outbox
	for _, e := range box.All() {
		if touched := box.ForecastOf(e).Touched; len(touched) > 3 {
			t.Errorf("an entry holds on to %d records", len(touched))
		}
	}
	if drained, _ := box.Drained(mark); drained {
		t.Error("a sync that began after the first save would not wait for any")
	}
}

func TestOutputLargerThanTheCacheMayBeSavedOnTheWay(t *testing.T) {
	ctx, world := context.Background(), newWorld(t)
	ana := world.host("ana", func(o *Options) { o.CacheSize = MinCacheSize })
	want := noise(1, MinCacheSize*3/2)
	file, err := ana.create(ctx, "all")
	must(t, err)
	for at := 0; at < len(want); at += 1 << 20 {
		must(t, errors.Join(ana.Tree().Write(ctx, file, want[at:at+1<<20], int64(at)), ana.Tree().Flush(ctx, file)))
	}
	ben := world.host("ben")
	ben.expect(map[string]string{})
	must(t, ana.closeFile(ctx, file))
	ana.sync()
	ben.sync()
	ben.expect(map[string]string{"all": string(want)})
}

func TestStrongCloseWaitsAlsoAfterAnFsync(t *testing.T) {
	ctx, ana := context.Background(), newWorld(t).host("ana")
	must(t, ana.Tree().SetStrong(true))
	file, err := ana.create(ctx, "f")
	must(t, errors.Join(err, ana.Tree().Write(ctx, file, []byte("text"), 0), ana.Tree().Fsync(file), ana.closeFile(ctx, file)))
	if pending := ana.Status().Pending; pending != 0 {
		t.Errorf("%d changes were pending when close returned", pending)
	}
}

func TestHoardIsSparedFromTheMomentOfMounting(t *testing.T) {
	world, files := newWorld(t), map[string]string{"hoarded": string(noise(0, 1<<20))}
	for i := range byte(12) {
		files[fmt.Sprint("bulk/", i)] = string(noise(1+i, 1<<20))
	}
	world.importTree(files)
	ana := world.host("ana")
	must(t, ana.ChangeHoard(nil, []api.HoardRule{{Path: "hoarded", Priority: 1, Scope: api.Itself}}))
	_, err := ana.WalkHoard(context.Background())
	must(t, err)
	ana.expect(files)
	must(t, ana.Close())

	ana.partition(true)
	ana.options.CacheSize = MinCacheSize
	ana.open()
	must(t, ana.write("new", []byte("a write waits for room")))
	if used := ana.Space().CacheUsed; used > MinCacheSize || !ana.parts.Cache.HasAll(refOf(files["hoarded"])) {
		t.Errorf("with %d bytes in use, the hoard is gone or nothing else is", used)
	}
}

func TestScatteredReadsStopReadingAheadUntilAScanBegins(t *testing.T) {
	const folders, each, size = 60, 6, 8 << 10
	w := newWorld(t)
	ana := w.host("ana")
	path := func(folder, file int) string { return fmt.Sprintf("d%02d/f%03d", folder, file) }
	fill := func(folder, files int) {
		must(t, ana.mkdir(fmt.Sprintf("d%02d", folder)))
		for file := range files {
			must(t, ana.write(path(folder, file), append(scrambled(byte(folder), size), byte(file))))
		}
	}
	for folder := range folders {
		fill(folder, each)
	}
	fill(folders, 200)
	ana.sync()

	ben := w.host("ben")
	for folder := range folders {
		_, err := ben.read(path(folder, 0))
		must(t, err)
	}
	ben.sync()
	if held := ben.parts.Store.Usage().Live; held > 3*folders*size {
		t.Errorf("reading %d bytes brought %d", folders*size, held)
	}
	before := ben.Status().Requests
	for file := range 200 {
		_, err := ben.read(path(folders, file))
		must(t, err)
	}
	if requests := ben.Status().Requests - before; requests > 100 {
		t.Errorf("a scan of 200 files then took %d requests", requests)
	}
}

func TestStatusCountsAnOpenFileWhoseEarlierSaveLeavesMeanwhile(t *testing.T) {
	t.Parallel()
	h, ctx := newWorld(t).host("ana"), patiently(t)
	h.put("f", "first")
	h.sync()
	h.Disconnect()
	h.put("f", "second")
	file, err := h.create(ctx, "f")
	must(t, errors.Join(err, h.Tree().Write(ctx, file, []byte("unsaved"), 0)))

	pending := make(chan int, 1)
	must(t, h.parts.View.With(func(tx *view.Tx) error {
		go func() { pending <- h.Status().Pending }()
		// This lets the status get as far as it can without the view. The result may not depend on how far that is.
		time.Sleep(20 * time.Millisecond)
		return tx.Abandon(h.parts.View.Outbox.All())
	}))
	if got := <-pending; got != 1 {
		t.Errorf("%d changes are pending, not 1", got)
	}
}
