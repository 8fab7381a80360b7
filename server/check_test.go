package server

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/core/volume"
	"github.com/caravanfs/caravanfs/internal/net/blockstream"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
	"github.com/caravanfs/caravanfs/internal/store/lineage"
	"github.com/caravanfs/caravanfs/rpc/pb"
)

var damageSeeds = flag.Uint64("damage-seeds", 6, "how many patterns of damage to check and repair")

// An archive is a server with files of one, two and three levels of blocks, some of them shared.
type archive struct {
	*team
	volume *home.Volume
	upkeep pb.UpkeepClient
	blocks map[content.Ref][]byte
	// files has the blocks of each.
	files map[string][]content.Ref
}

func newArchive(t *testing.T) *archive {
	a := &archive{team: newTeam(t), blocks: map[content.Ref][]byte{}, files: map[string][]content.Ref{}}
	var err error
	a.volume, err = a.server.registry.volume(DefaultVolume)
	must(t, err)
	a.upkeep = pb.NewUpkeepClient(a.admin)
	full := bytes.Repeat([]byte("full chunk, 16 B"), content.ChunkSize/16)
	a.addFile("small", map[int][]byte{0: []byte("a small file")})
	a.addFile("twin", map[int][]byte{0: []byte("a small file")})
	a.addFile("medium", map[int][]byte{0: full, 1: []byte("the end of medium")})
	a.addFile("sparse", map[int][]byte{7: full, content.Fanout + 1: []byte("the end of sparse")})
	return a
}

func (a *archive) addFile(name string, chunks map[int][]byte) {
	save := func(ref content.Ref, block []byte) error {
		a.blocks[ref], a.files[name] = slices.Clone(block), append(a.files[name], ref)
		return a.volume.Wants.Mend(ref, block)
	}
	last := slices.Max(slices.Collect(maps.Keys(chunks)))
	digests := make([]content.Digest, last+1)
	for i, chunk := range chunks {
		digests[i] = content.ChunkRef(chunk).Digest
		must(a.T, save(content.ChunkRef(chunk), chunk))
	}
	file, err := content.Assemble(int64(last*content.ChunkSize+len(chunks[last])), digests, save)
	must(a.T, err)
	_, err = a.volume.Commit([]*volume.Op{creation(name, file)})
	must(a.T, err)
}

// lose drops a block, as the cleaner does a damaged one.
func (a *archive) lose(ref content.Ref) {
	must(a.T, a.server.store.Write(&kv.Batch{Changes: []kv.Change{{Action: kv.Delete, Key: ref.AppendKey(a.volume.Blocks.BlockTable())}}}))
}

// spoil flips a bit in the last place on the disk that has some bytes.
func (a *archive) spoil(marker []byte) {
	segments, _ := filepath.Glob(filepath.Join(a.server.dir, "log", "*.seg"))
	for _, path := range slices.Backward(segments) {
		data, err := os.ReadFile(path)
		must(a.T, err)
		if at := bytes.LastIndex(data, marker); at >= 0 {
			file, err := os.OpenFile(path, os.O_WRONLY, 0)
			must(a.T, err)
			_, err = file.WriteAt([]byte{data[at] ^ 1}, int64(at))
			must(a.T, errors.Join(err, file.Close()))
			return
		}
	}
	a.Fatalf("the disk does not have %.40q", marker)
}

func (a *archive) supply(_ context.Context, need check.Need) []byte { return a.blocks[need.Block.Ref] }

// check returns the paths that are damaged and those that were repaired, with "" for none.
func (a *archive) check(repair bool, from ...check.Supplier) (damaged, repaired []string) {
	a.Helper()
	must(a.T, check.Server(a.Context(), a.upkeep, repair, from, 0, func(e check.Event) error {
		if e.Finding != nil && e.Finding.Repaired {
			repaired = append(repaired, e.Finding.Path)
		} else if e.Finding != nil {
			damaged = append(damaged, e.Finding.Path)
		}
		return nil
	}))
	return slices.Sorted(slices.Values(damaged)), slices.Sorted(slices.Values(repaired))
}

func (a *archive) wantSound() {
	a.Helper()
	if damaged, _ := a.check(false); len(damaged) > 0 {
		a.Fatalf("damaged: %q", damaged)
	}
	for ref, want := range a.blocks {
		if got, err := a.volume.Blocks.Block(content.Piece{Ref: ref}); err != nil || !bytes.Equal(got, want) {
			a.Fatalf("block %v: %v", ref, err)
		}
	}
}

func wantSoundFolder(t *testing.T, dir string) {
	t.Helper()
	must(t, Check(t.Context(), dir, Options{}, false, nil, func(e check.Event) error {
		if e.Finding != nil {
			t.Errorf("%+v", e.Finding)
		}
		return nil
	}))
}

func TestCheckNamesExactlyTheDamagedFilesAndRepairMendsThem(t *testing.T) {
	a := newArchive(t)
	a.wantSound()
	refs := slices.SortedFunc(maps.Keys(a.blocks), func(a, b content.Ref) int { return bytes.Compare(a.Digest[:], b.Digest[:]) })
	for seed := range *damageSeeds {
		random := rand.New(rand.NewPCG(seed, 0))
		var want []string
		for _, i := range random.Perm(len(refs))[:1+random.IntN(4)] {
			switch ref := refs[i]; random.IntN(3) {
			case 0:
				a.lose(ref)
			case 1:
				must(t, a.volume.Wants.Mend(ref, bytes.ToUpper(append(a.blocks[ref][1:], 'x'))))
			case 2:
				must(t, a.volume.Wants.Mend(ref, a.blocks[ref]))
				a.spoil(lineage.Alone(a.blocks[ref]).Data)
			}
			for name, blocks := range a.files {
				if slices.Contains(blocks, refs[i]) && !slices.Contains(want, name) {
					want = append(want, name)
				}
			}
		}
		slices.Sort(want)
		// Below a damaged recipe, a block cannot be traced to its file.
		named := func(paths []string) []string { return slices.DeleteFunc(paths, func(p string) bool { return p == "" }) }
		liar := func(_ context.Context, need check.Need) []byte {
			return bytes.Repeat([]byte{1}, need.Block.BlockSize())
		}
		if damaged, repaired := a.check(true, liar); !slices.Equal(named(damaged), want) || len(repaired) > 0 {
			t.Fatalf("seed %d: damaged %q and repaired %q, want %q and none", seed, damaged, repaired, want)
		}
		if damaged, repaired := a.check(true, liar, a.supply); !slices.Equal(named(repaired), want) || len(damaged) > 0 {
			t.Fatalf("seed %d: damaged %q and repaired %q, want none and %q", seed, damaged, repaired, want)
		}
		a.wantSound()
	}
	must(t, a.volume.Wants.Wanted(func(ref content.Ref) error { return fmt.Errorf("%v is still wanted", ref) }))
}

func TestRecordThatOnlyTheIndexStillHasIsWrittenAgain(t *testing.T) {
	a := newArchive(t)
	a.spoil([]byte(secretXattr))
	if damaged, _ := a.check(false); len(damaged) != 1 {
		t.Fatalf("damaged: %q", damaged)
	} else if damaged, repaired := a.check(true); len(damaged) != 0 || len(repaired) != 1 {
		t.Fatalf("damaged %q, repaired %q", damaged, repaired)
	}
	must(t, errors.Join(a.server.Close(), os.Remove(filepath.Join(a.server.dir, "index.db"))))
	wantSoundFolder(t, a.server.dir)
}

func TestBlockThatAReadFindsDamagedIsTakenFromItsNextWriter(t *testing.T) {
	a := newArchive(t)
	client, wants := pb.NewVolumesClient(a.admin), blockstream.EncodeWants(blockstream.Want{Ref: secretRef})
	missing := func() bool {
		reply, err := client.Missing(t.Context(), &pb.MissingRequest{Volume: DefaultVolume, Blocks: wants})
		must(t, err)
		return reply.Missing[0]
	}
	fetch := func() string {
		stream, err := client.Fetch(t.Context(), &pb.FetchRequest{Volume: DefaultVolume, Wants: wants})
		must(t, err)
		in, err := blockstream.Receive(stream.Recv, false)
		must(t, err)
		p, err := in.Next()
		must(t, err)
		return string(p.Data)
	}
	a.done(a.accounts.SetQuota(t.Context(), &pb.SetQuotaRequest{Volume: DefaultVolume, Quota: 1}))
	if a.spoil([]byte(secretText)); fetch() != "" || !missing() {
		t.Fatal("the damaged block counts as held")
	}
	if err := store(t, client, secretRef, secretText); !errors.Is(err, io.EOF) || fetch() != secretText || missing() {
		t.Fatalf("it was not replaced: %v", err)
	}
}

func TestRecipeThatComesBackWithoutAPieceHasThatAskedFor(t *testing.T) {
	a := newArchive(t)
	recipe, piece := a.files["medium"][2], content.ChunkRef([]byte("the end of medium"))
	a.lose(recipe)
	a.lose(piece)
	must(t, a.volume.Wants.WantAgain([]content.Ref{recipe}))
	if err := store(t, pb.NewVolumesClient(a.admin), recipe, string(a.blocks[recipe])); !errors.Is(err, io.EOF) {
		t.Fatal(err)
	}
	var wanted []content.Ref
	must(t, a.volume.Wants.Wanted(func(ref content.Ref) error {
		wanted = append(wanted, ref)
		return nil
	}))
	if !slices.Equal(wanted, []content.Ref{piece}) {
		t.Errorf("wanted: %v", wanted)
	}
}
