package venus

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/volume"
)

// backUp copies the server's data, and returns a function that goes back to that copy.
func (w *world) backUp() (restore func()) {
	w.stop()
	backup := filepath.Join(w.t.TempDir(), "backup")
	must(w.t, os.CopyFS(backup, os.DirFS(w.dir)))
	w.start()
	return func() {
		w.stop()
		w.dir = backup
		w.start()
	}
}

// expectingNoHelp is for a host that would wait for others when none is there to answer.
func expectingNoHelp(o *Options) { o.hostPatience = 200 * time.Millisecond }

func stationaryWorld(t *testing.T) *world {
	t.Parallel()
	w := newWorld(t)
	w.setPolicy(volume.Stationary)
	return w
}

func TestAHostKeepsWhatItTookThoughARestoredServerForgotThat(t *testing.T) {
	w := stationaryWorld(t)
	ana, ben, data := w.host("ana", sharing), w.host("ben"), []byte("the last copy")
	must(t, ana.write("f", data))
	ana.sync()
	restore := w.backUp()
	ben.sync()
	ben.meets(ana)
	must(t, ben.TakeFrom(patiently(t), "ana"))
	must(t, ana.Retire(patiently(t)))
	ana.leave()
	defer ana.open()
	restore()
	ben.sync()
	ben.until("promised again", func() bool {
		keepers, _ := ben.Keepers(patiently(t))
		return len(keepers) == 2
	})
	must(t, ben.Evict(patiently(t), "f"))
	ben.holds("f", data)
}

func TestADamagedRecipeLeavesItsChunksGolden(t *testing.T) {
	ana, data := stationaryWorld(t).host("ana"), noise(1, 2*content.ChunkSize)
	must(t, ana.write("f", data))
	ana.sync()
	ana.spoil(string(data))
	if !ana.parts.Cache.Retains(content.ChunkRef(data[content.ChunkSize:])) {
		t.Fatal("a chunk can be evicted")
	}
}

func TestTakingAFileReplacesADamagedCopy(t *testing.T) {
	w := stationaryWorld(t)
	ana, ben, data := w.host("ana", sharing), w.host("ben"), []byte("the last copy")
	must(t, ana.write("f", data))
	ana.sync()
	ben.sync()
	ben.spoil(string(data))
	ben.meets(ana)
	must(t, ben.TakeFrom(patiently(t), "ana"))
	ana.leave()
	defer ana.open()
	ben.crash(true)
	ben.holds("f", data)
}

func TestACheckpointHasTheGoldenCopies(t *testing.T) {
	ana := stationaryWorld(t).host("ana")
	must(t, errors.Join(ana.mkdir("d"), ana.write("d/f", []byte("only here"))))
	ana.sync()
	ana.Disconnect()
	var saved bytes.Buffer
	_, err := ana.CheckpointPending(patiently(t), &saved)
	must(t, err)
	archive := tar.NewReader(&saved)
	header, err := archive.Next()
	must(t, err)
	if data, _ := io.ReadAll(archive); header.Name != "d/f" || string(data) != "only here" {
		t.Fatalf("%s: %q", header.Name, data)
	}
}

func TestAnAbsentHostsSavesAreNotDeliveredByHalves(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ana, ben, ctx := w.host("ana", sharing), w.host("ben"), patiently(t)
	must(t, errors.Join(ana.write("doc", []byte("old")), ana.write("other", []byte("old"))))
	ana.sync()
	ben.sync()
	ben.meets(ana)
	ana.Disconnect()
	ben.Disconnect()
	for i, step := range []func() error{
		func() error { return ana.rename(ctx, "doc", "doc~", Replace) },
		func() error { return ana.write("doc", []byte("new")) },
		func() error { return ana.write("tmp", []byte("newer")) },
		func() error { return ana.rename(ctx, "tmp", "other", Replace) },
	} {
		must(t, step())
		ben.until("saw the work", func() bool { return ben.Status().Pending == i+1 })
	}
	ana.leave()
	ben.sync()
	_, err := ben.GiveUp(ctx, "ana", false)
	must(t, err)
	ben.sync()
	if got := fmt.Sprint(w.host("new").snapshot().contents()); got != "map[.: doc:old other:old]" {
		t.Fatal(got)
	}
	ana.open()
	ana.sync()
	if got := fmt.Sprint(w.host("newer").snapshot().contents()); got != "map[.: doc:new doc~:old other:newer]" {
		t.Fatal(got)
	}
}

func TestANeighboursLogDoesNotHideARestoredServers(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	ana, ben := w.host("ana", sharing), w.host("ben")
	ben.leave()
	restore := w.backUp()
	for _, at := range []string{"a", "b", "c"} {
		must(t, ana.write(at, []byte(at)))
		ana.sync()
	}
	ana.Disconnect()
	restore()
	ben.open()
	must(t, ben.Reconnect(patiently(t)))
	must(t, ben.Sources().Include(patiently(t), "peer://"+ana.parts.Peers.Report().Sharing))
	ben.until("took the lost entries", func() bool { return ben.parts.View.Position() == ana.parts.View.Position() })
	eve := w.host("eve")
	must(t, eve.write("after", []byte("after")))
	eve.sync()
	ben.until("saw the new entry", func() bool {
		_, err := ben.find(patiently(t), "after")
		return err == nil
	})
}

func TestASnapshotThatNeedsALostHostIsNotHalfRestored(t *testing.T) {
	w := stationaryWorld(t)
	ana, ben, ctx := w.host("ana"), w.host("ben", expectingNoHelp), patiently(t)
	must(t, ben.write("f", []byte("old")))
	ben.sync()
	ana.sync()
	must(t, ana.write("f", []byte("gone")))
	_, err := ana.CreateSnapshot(ctx, "before")
	must(t, err)
	ana.leave()
	defer ana.open()
	_, err = ben.GiveUp(ctx, "ana", false)
	must(t, err)
	if _, err := ben.RestoreSnapshot(ctx, "before"); err == nil || !strings.Contains(err.Error(), `"f": only a lost host`) {
		t.Fatal(err)
	}
}
