package venus

import (
	"bytes"
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/api"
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

func TestACrashOnAFullDiskKeepsTheSyncedVersionToo(t *testing.T) {
	w, ana, synced := uncachedImage(t)
	file, err := ana.create(t.Context(), "image")
	must(t, err)
	// Parts of chunks stay as they were written, and these are more than the disk holds in reserve.
	part := scrambled(4, content.ChunkSize-1)
	synced = append(synced, make([]byte, 28*content.ChunkSize)...)
	for at := 1; at < len(synced); at += content.ChunkSize {
		must(t, ana.Tree().Write(t.Context(), file, part, int64(at)))
		copy(synced[at:], part)
	}
	must(t, ana.Tree().Fsync(file))
	logged := ana.Status().PendingBytes
	halfDone := ana.overwrite(file, synced, "half done", 2*content.ChunkSize)
	ana.await("the write is logged", func() bool { return ana.Tree().Buffered() == 0 && ana.Status().PendingBytes > logged })
	ana.partition(true)
	ana.disk.SetCapacity(ana.disk.Used())
	ana.crash(false)

	ana.disk.SetCapacity(0)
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

// scribble overwrites a part of a file and closes it, and returns what it should hold now.
func (h *host) scribble(at string, old []byte, text string) []byte {
	file, err := h.create(h.t.Context(), at)
	must(h.t, err)
	now := h.overwrite(file, old, text, 9)
	must(h.t, h.closeFile(h.t.Context(), file))
	return now
}

func TestWorkAfterAnUnbuiltWriteGoesToThatSideOfAConflict(t *testing.T) {
	for _, deleted := range []bool{false, true} {
		w, ana, image := uncachedImage(t)
		must(t, ana.write("kept", []byte("old")))
		must(t, ana.Reconnect(t.Context()))
		ana.sync()
		ana.Disconnect()
		want := map[string]string{"kept": string(ana.scribble("image", image, "ana"))}
		must(t, ana.rename(t.Context(), "image", "kept", Replace))
		ben := w.host("ben")
		if deleted {
			must(t, ben.remove(t.Context(), "image"))
		} else {
			want["image"] = string(ben.scribble("image", image, "ben"))
		}
		ben.sync()
		must(t, ana.Reconnect(t.Context()))
		ana.sync()
		ben.sync()
		ana.expect(want)
		ben.expect(want)
	}
}

func TestATimeSetOnAnUnbuiltWriteSurvivesACrash(t *testing.T) {
	_, ana, image := uncachedImage(t)
	want, then := ana.scribble("image", image, "patch"), time.Unix(1e9, 0)
	a, err := ana.find(t.Context(), "image")
	must(t, err)
	_, err = ana.Tree().SetAttr(t.Context(), a.Handle, Change{Mtime: &then})
	must(t, err)
	ana.crash(false)
	ana.sync()
	ana.wantFile("image", want)
	if a, err = ana.find(t.Context(), "image"); err != nil || !a.Mtime.Equal(then) {
		t.Errorf("the time is %v (%v)", a.Mtime, err)
	}
}

func TestRepairDoesNotDropASideWithAnUnbuiltWrite(t *testing.T) {
	w, ana, image := uncachedImage(t)
	ana.scribble("image", image, "ana")
	ben := w.host("ben")
	must(t, ben.write("image", scrambled(4, len(image))))
	ben.sync()
	must(t, ana.Reconnect(t.Context()))
	ana.sync()
	ana.Disconnect()
	ana.scribble("image", image, "later")
	if _, err := ana.Repair(t.Context(), "image", api.KeepOther); err == nil || !strings.Contains(err.Error(), "saved after") {
		t.Errorf("the repair gave %v", err)
	}
}

func TestAForkLooksAheadAtUnbuiltWrites(t *testing.T) {
	w, ana, image := uncachedImage(t)
	must(t, ana.Reconnect(t.Context()))
	err := ana.Fork(t.Context(), "")
	must(t, err)
	ben := w.host("ben")
	ben.scribble("image", image, "ben")
	ben.sync()
	ana.scribble("image", image, "ana")
	if clashes, err := ana.Clashes(t.Context()); len(clashes) != 1 {
		t.Errorf("the clashes are %+v (%v)", clashes, err)
	}
}

func TestACheckNamesAFileThatHasLostAWrite(t *testing.T) {
	_, ana, _ := uncachedImage(t)
	file, err := ana.create(t.Context(), "image")
	must(t, err)
	if ana.Tree().WriteBack(t.Context(), file, []byte("lost"), content.MaxSize) == nil {
		t.Fatal("a write past the largest size was accepted")
	}
	for _, repair := range []bool{false, true} {
		if left, _ := ana.check(repair); len(left) != 1 || left[0].Path != "image" {
			t.Errorf("with repair %v, the check found %+v", repair, left)
		}
	}
	if left, _ := ana.check(false); len(left) != 0 {
		t.Errorf("after the repair, the check found %+v", left)
	}
}
