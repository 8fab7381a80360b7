package venus

import (
	"bytes"
	"context"
	"errors"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/outbox"
)

// uncachedImage returns an offline host that knows the name of a large file, and has none of its content.
func uncachedImage(t *testing.T) (w *world, ana *host, image []byte) {
	w, image = newWorld(t), scrambled(3, 4*content.ChunkSize)
	w.importTree(map[string]string{"image": string(image)})
	ana = w.host("ana")
	ana.list(RootHandle)
	ana.Disconnect()
	return w, ana, image
}

// overwrite leaves the file open, and returns what it should hold now.
func (h *host) overwrite(file Handle, old []byte, text string, offset int) []byte {
	must(h.t, h.Tree().Write(context.Background(), file, []byte(text), int64(offset)))
	now := bytes.Clone(old)
	copy(now[offset:], text)
	return now
}

func TestAnUnbuiltWriteKeepsItsPlaceBeforeLaterWorkThroughACrash(t *testing.T) {
	w, ana, image := uncachedImage(t)
	file, err := ana.create(t.Context(), "image")
	must(t, err)
	want := ana.overwrite(file, image, "patch", content.ChunkSize+7)
	must(t, errors.Join(ana.closeFile(t.Context(), file), ana.write("marker", []byte("done")), ana.Tree().Fsync(RootHandle)))
	ana.partition(true)
	ana.crash(true)

	if entries, err := ana.parts.View.Outbox.ForPeer(new(outbox.Cursor), 10, false); len(entries) > 0 || err != nil {
		t.Errorf("%d changes could go to a peer before the write (%v)", len(entries), err)
	}
	ben := w.host("ben")
	ana.partition(false)
	ana.sync()
	ben.sync()
	ben.wantFile("image", want)
	marker, errMarker := ben.parts.Lister.Resolve(t.Context(), "marker")
	written, errImage := ben.parts.Lister.Resolve(t.Context(), "image")
	must(t, errors.Join(errMarker, errImage))
	if marker.Seq < written.Seq || ben.Status().Conflicts > 0 {
		t.Errorf("the marker came at %d, and the data at %d, with %d conflicts", marker.Seq, written.Seq, ben.Status().Conflicts)
	}
}

func TestACrashKeepsAnUnbuiltSyncedVersionApartFromTheWritesAfterIt(t *testing.T) {
	w, ana, image := uncachedImage(t)
	file, err := ana.create(t.Context(), "image")
	must(t, err)
	synced := ana.overwrite(file, image, "synced", 5)
	must(t, ana.Tree().Fsync(file))
	logged := ana.Status().PendingBytes
	halfDone := ana.overwrite(file, synced, "half done", 2*content.ChunkSize)
	ana.await("the write is logged", func() bool { return ana.Tree().Buffered() == 0 && ana.Status().PendingBytes > logged })
	ana.partition(true)
	ana.crash(false)

	a, err := ana.find(t.Context(), "image")
	must(t, errors.Join(err, ana.Tree().Open(a.Handle, false)))
	got := make([]byte, len("synced"))
	_, err = ana.Tree().Read(t.Context(), a.Handle, got, 5)
	if must(t, errors.Join(err, ana.Tree().Release(a.Handle, false))); string(got) != "synced" {
		t.Errorf("offline after the crash, the file has %q", got)
	}
	ana.partition(false)
	ana.sync()
	ben := w.host("ben")
	conflicts, err := ben.Conflicts(t.Context())
	if must(t, err); len(conflicts) != 1 {
		t.Fatalf("the conflicts are %+v", conflicts)
	}
	ben.wantFile("image", synced)
	ben.wantFile(conflicts[0].Copy, halfDone)
}

func TestAnUnbuiltWriteFollowsARenameAndGoesWithADeletion(t *testing.T) {
	for _, deleted := range []bool{false, true} {
		w, ana, image := uncachedImage(t)
		file, err := ana.create(t.Context(), "image")
		must(t, err)
		want := map[string]string{"moved": string(ana.overwrite(file, image, "patch", 9))}
		must(t, errors.Join(ana.closeFile(t.Context(), file), ana.rename(t.Context(), "image", "moved", Replace)))
		if deleted {
			must(t, ana.remove(t.Context(), "moved"))
			clear(want)
		}
		ana.partition(true)
		ana.crash(false)
		ana.partition(false)
		ana.sync()
		w.host("ben").expect(want)
		if s := ana.Status(); s.Pending != 0 || s.PendingBytes != 0 || s.Conflicts != 0 {
			t.Errorf("%d changes and %d bytes are still pending, with %d conflicts", s.Pending, s.PendingBytes, s.Conflicts)
		}
	}
}
