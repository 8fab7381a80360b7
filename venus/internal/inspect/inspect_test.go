package inspect_test

import (
	"archive/tar"
	"bytes"
	"io"
	"maps"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/venus/internal/testing/hosttest"
	"github.com/caravanfs/caravanfs/venus/internal/testing/venustest"
)

func TestPendingWorkIsCountedListedAndArchivedAndOutlastsEviction(t *testing.T) {
	v, ctx := venustest.New(t, "ana"), venustest.Patiently(t)
	h := v.Mount("ana")
	h.Write("sent", "on the VA")
	h.Visit()
	v.Eject()
	h.Write("unsent", "only here")
	if s := h.Status(); s.Pending != 1 || s.PendingBytes != int64(len("only here")) || s.Connected {
		t.Errorf("the status is %+v", s)
	}

	states := map[string]api.Presence{}
	hosttest.Must(t, h.Evict(ctx, "unsent"), h.ListCache(ctx, ".", func(item api.CacheItem) error {
		states[item.Path] = item.Presence
		return nil
	}))
	if !maps.Equal(states, map[string]api.Presence{".": api.Cached, "sent": api.Cached, "unsent": api.Pending}) {
		t.Errorf("the cache has %v", states)
	}

	var saved bytes.Buffer
	checkpoint, errSave := h.CheckpointPending(ctx, &saved)
	archive := tar.NewReader(&saved)
	header, errRead := archive.Next()
	hosttest.Must(t, errSave, errRead)
	if text, _ := io.ReadAll(archive); checkpoint.Files != 1 || header.Name != "unsent" || string(text) != "only here" {
		t.Errorf("%+v begins with %s: %q", checkpoint, header.Name, text)
	}
}

func TestBlocksOfAFileLeaveOutHolesAndGiveItsBytes(t *testing.T) {
	h := venustest.New(t, "ana").Mount("ana")
	h.Write("sparse", strings.Repeat("\x00", content.ChunkSize)+"end")
	blocks, err := h.Blocks(venustest.Patiently(t), "sparse")
	if err != nil || len(blocks) != 2 || !blocks[0].IsRecipe() || blocks[1].Offset != content.ChunkSize {
		t.Fatalf("the blocks are %+v, %v", blocks, err)
	}
	if chunk, err := h.ReadBlock(venustest.Patiently(t), blocks[1]); err != nil || string(chunk) != "end" {
		t.Errorf("the chunk is %q, %v", chunk, err)
	}
}
