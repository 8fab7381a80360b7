package server

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/delta"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/backup"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

const logSize = 200_000

// addLogs uploads a log, and each longer one as a delta from the last and from a chunk that is of no use.
func (a *archive) addLogs(count int) (names []string, first []byte) {
	log := make([]byte, logSize+count*100)
	_, _ = rand.NewChaCha8([32]byte{}).Read(log)
	bases := []content.Ref{content.ChunkRef([]byte("a small file"))}
	for i := range count {
		block, name := log[:logSize+i*100], fmt.Sprint("log", i)
		ref := content.ChunkRef(block)
		base, err := blockstream.Join(bases, func(p content.Piece) ([]byte, error) { return a.blocks[p.Ref], nil })
		must(a.T, err)
		parcel := blockstream.Parcel{Form: blockstream.Delta, Data: delta.Encode(base, block)}
		err = storeIn(a.T, pb.NewVolumesClient(a.admin), DefaultVolume, blockstream.Want{Ref: ref, Bases: bases}, parcel)
		if !errors.Is(err, io.EOF) {
			a.Fatal(err)
		}
		_, err = a.volume.Commit([]*volume.Op{creation(name, ref)})
		must(a.T, err)
		a.blocks[ref], bases, names = block, append(bases[:1], ref), append(names, name)
	}
	return names, log[:logSize]
}

func TestDamagedBaseIsReportedForEveryFileThatNeedsIt(t *testing.T) {
	a := newArchive(t)
	names, first := a.addLogs(4)
	onlyFirst := func(context.Context, check.Need) []byte { return first }
	for _, harm := range []func(){func() { a.spoil(first[:100]) }, func() { a.lose(content.ChunkRef(first)) }} {
		harm()
		if damaged, _ := a.check(false); !slices.Equal(damaged, names) {
			t.Fatalf("damaged: %q, want %q", damaged, names)
		}
		if damaged, repaired := a.check(true, onlyFirst); len(damaged) > 0 || !slices.Equal(repaired, names) {
			t.Fatalf("with the base back, damaged %q and repaired %q", damaged, repaired)
		}
		a.wantSound()
	}
}

func TestDeltasStaySmallThroughABackup(t *testing.T) {
	a := newArchive(t)
	before := a.server.store.log.Usage().Disk
	a.addLogs(10)
	if grown := a.server.store.log.Usage().Disk - before; grown > 2*logSize {
		t.Errorf("the server has grown by %d bytes", grown)
	}
	folder, dir := filepath.Join(t.TempDir(), "backups"), t.TempDir()
	a.backUp(folder, 0)
	_, err := Restore(t.Context(), folder, 0, dir, Options{}, func(backup.Restored) {})
	must(t, err)
	restored, err := Open(dir, Options{})
	must(t, err)
	defer func() { must(t, restored.Close()) }()
	v, err := restored.registry.volume(DefaultVolume)
	must(t, err)
	for ref, want := range a.blocks {
		if got, err := v.Blocks.Block(content.Piece{Ref: ref}); err != nil || !bytes.Equal(got, want) {
			t.Errorf("block %v: %v", ref, err)
		}
	}
	if size := restored.store.log.Usage().Disk; size > before+2*logSize {
		t.Errorf("the restored store takes %d bytes", size)
	}
}
