package conformance

import (
	"errors"
	"fmt"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/seglog"
	"github.com/caravanfs/caravanfs/internal/store/seglog/faultdisk"
)

func TestFullDiskTakesMoreDeletionsThanItsReserveHoldsByTurnsWithCollections(t *testing.T) {
	disk := faultdisk.New(1)
	log, err := seglog.Open(disk, seglog.Options{SegmentSize: 64 << 10})
	check(t, err)
	defer func() { check(t, log.Close()) }()
	shared := kv.Share(log)
	v, _ := newVolume(t, subject{one: shared, other: shared})
	upload := func(older content.Ref, chunk []byte) *volume.Op {
		in, ref := v.Blocks.Intake(), content.ChunkRef(chunk)
		check(t, errors.Join(in.Take(ref, chunk, older), in.Flush()))
		made := creation(fmt.Sprint(ref.Digest), ref)
		commit(t, v, made)
		return made
	}
	var removals []*volume.Op
	for i := range 300 {
		removals = append(removals, removal(upload(content.Ref{}, noise(i, 8000))))
	}
	// This one stays, and rests on the first that goes.
	edited := slices.Concat(noise(0, 8000), []byte("more"))
	upload(removals[0].Base.Content, edited)
	check(t, log.Checkpoint())
	disk.SetCapacity(disk.Used())

	// A server goes on for as long as a collection that has run out of room gets some back.
	collect := func() {
		for {
			_, err := v.Retention.Collect(t.Context(), home.CollectOptions{Now: time.Now()})
			freed, errReclaim := log.Reclaim(t.Context())
			if !errors.Is(err, syscall.ENOSPC) || freed == 0 {
				check(t, errors.Join(err, errReclaim))
				return
			}
		}
	}
	refusals := 0
	for _, err = v.Commit(removals); errors.Is(err, syscall.ENOSPC) && refusals < 10; refusals++ {
		collect()
		_, err = v.Commit(removals)
	}
	if err != nil || refusals == 0 {
		t.Fatalf("after %d refusals: %v", refusals, err)
	}
	collect()
	got, err := v.Blocks.Block(content.Piece{Ref: content.ChunkRef(edited)})
	if held := blocksOf(t, log, v); !slices.Equal(got, edited) || len(held) != 1 {
		t.Errorf("%d blocks are left, and the edited one gives %v", len(held), err)
	}
}
