package backup

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/content"
	"github.com/caravanfs/caravanfs/internal/store/check"
	"github.com/caravanfs/caravanfs/internal/store/kv"
)

func TestEachBackupRestoresItsOwnMomentAndFetchesOnlyWhatChanged(t *testing.T) {
	s := newSite(t)
	s.addRecords(0, 10_000)
	blobs := s.addBlobs(20, 20_000)
	s.write(kv.Change{Action: kv.Put, Key: []byte("zeros over several pages"), Value: make([]byte, 2*content.ChunkSize)})
	before, first := contents(t, s.store), s.take()
	if again := s.take(); again.Fetched != 0 || again.Number != 2 || !again.Complete {
		t.Fatalf("with no change: %+v", again.Fetched)
	}
	s.addRecords(5000, 3)
	s.addBlobs(1, 1000)
	s.write(kv.Change{Action: kv.Delete, Key: blobs[0]})
	if third := s.take(); third.Fetched > first.Fetched/10 {
		t.Errorf("a small change fetched %d bytes, after %d at first", third.Fetched, first.Fetched)
	}
	s.expect(1, before)
	s.expect(0, contents(t, s.store))

	must(t, filepath.WalkDir(s.dir, func(path string, entry fs.DirEntry, err error) error {
		if info, _ := entry.Info(); info.Mode().Perm()&0o077 != 0 {
			t.Errorf("%s has the mode %v", path, info.Mode())
		}
		return err
	}))
}

func TestInterruptedBackupSpoilsNothingAndIsResumed(t *testing.T) {
	s := newSite(t)
	s.addBlobs(3, 1000)
	good := contents(t, s.store)
	s.take()
	const count, size = 100, 100_000
	s.addBlobs(count, size)
	var cut Result
	s.use(func(f *Folder) {
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		var err error
		cut, err = f.Take(ctx, s.client, 0, func(r Result) {
			if r.Fetched > 10*size {
				cancel()
			}
		})
		if !errors.Is(err, context.Canceled) {
			t.Fatalf("got %v", err)
		}
	})
	// A kill leaves a file with no name yet.
	must(t, os.WriteFile(filepath.Join(s.dir, packsDir, ".caravanfs-1.tmp"), []byte("half"), 0o600))
	s.expect(0, good)
	if rest := s.take(); rest.Number != 2 || rest.Fetched > (count+1)*size-cut.Fetched {
		t.Errorf("backup %d fetched %d bytes after %d", rest.Number, rest.Fetched, cut.Fetched)
	}
	s.expect(0, contents(t, s.store))
	if left, _ := s.files("*/.*"); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestBlockThatTheServerHasWrongMakesTheBackupIncomplete(t *testing.T) {
	s := newSite(t)
	keys := s.addBlobs(3, 1000)
	s.write(kv.Change{Action: kv.PutBlob, Key: keys[1], Value: s.noise(1000)})
	if r := s.take(); r.Complete || r.Damaged != 1 {
		t.Fatalf("complete %v, damaged %d", r.Complete, r.Damaged)
	}
	want := contents(t, s.store)
	delete(want, string(keys[1]))
	s.expect(0, want)
}

func TestRestoreOverwritesNothingAndIsResumed(t *testing.T) {
	s := newSite(t)
	s.addBlobs(70, content.ChunkSize)
	s.take()
	want := contents(t, s.store)
	s.addRecords(0, 1)
	s.take()
	if _, err := s.restore(t.Context(), 1, s.store, func(Restored) {}); !errors.Is(err, ErrOccupied) {
		t.Fatalf("into a store in use: %v", err)
	}

	into := newStore(t)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := s.restore(ctx, 1, into, func(r Restored) {
		if r.Written > farBatch {
			cancel()
		}
	})
	if usable, _ := into.Has(lastKey); !errors.Is(err, context.Canceled) || usable {
		t.Fatalf("interrupted with %v; usable: %v", err, usable)
	} else if _, err := s.restore(t.Context(), 2, into, func(Restored) {}); !errors.Is(err, errHalfway) {
		t.Fatalf("another backup on top: %v", err)
	}
	_, err = s.restore(t.Context(), 1, into, func(Restored) {})
	if must(t, err); !maps.Equal(contents(t, into), want) {
		t.Error("the resumed restore differs")
	}
}

func TestDamageAnywhereIsFoundAndNeverRestored(t *testing.T) {
	s := newSite(t)
	s.addRecords(0, 10)
	s.addBlobs(4, 50)
	s.take()
	want := contents(t, s.store)
	packs, _ := s.files("*/*")
	random := rand.New(rand.NewPCG(1, 2))
	for _, path := range append(packs, filepath.Join(s.dir, ownerFile)) {
		sound, err := os.ReadFile(path)
		must(t, err)
		entries, _ := listPack(bytes.NewReader(sound), int64(len(sound)))
		for round := range 24 {
			at := random.IntN(len(sound))
			damaged := slices.Clone(sound)
			if damaged[at] ^= 1 << random.IntN(8); round%8 == 0 {
				damaged = damaged[:at]
			}
			must(t, os.WriteFile(path, damaged, 0o600))
			into := newStore(t)
			result, err := s.restore(t.Context(), 0, into, func(Restored) {})
			got := contents(t, into)
			// Some bits of a compressed block change nothing that comes out of it.
			harmless := maps.Equal(got, want) && slices.ContainsFunc(entries, func(e entry) bool { return at >= int(e.offset) && at < int(e.offset+e.length) })
			if len(s.check(false)) == 0 && !harmless {
				t.Errorf("%s: damage at %d of %d went unnoticed", path, at, len(sound))
			}
			for key, value := range got {
				if want[key] != value {
					t.Fatalf("%s: damage at %d was restored", path, at)
				}
			}
			if err != nil && len(got) > 0 || err == nil && len(got)+result.Missing != len(want) {
				t.Fatalf("%s: damage at %d left %d keys of %d, with %d missing and error %v", path, at, len(got), len(want), result.Missing, err)
			}
		}
		must(t, os.WriteFile(path, sound, 0o600))
	}
}

func TestRepairAndTheNextBackupMendEarlierOnes(t *testing.T) {
	s := newSite(t)
	s.addRecords(0, 100)
	s.addBlobs(10, 1000)
	s.take()
	packs, _ := s.files("packs/*")
	for _, path := range packs {
		data, err := os.ReadFile(path)
		must(t, err)
		data[200]++
		data[len(data)-10]++
		must(t, os.WriteFile(path, data, 0o600))
	}
	if findings := s.check(true); !slices.ContainsFunc(findings, func(f check.Finding) bool { return !f.Repaired }) {
		t.Fatalf("a repair by itself cannot bring blocks back, yet found only %+v", findings)
	}
	if r := s.take(); r.Fetched > 8000 {
		t.Errorf("fetched %d bytes for one page and one block", r.Fetched)
	}
	if findings := s.check(false); len(findings) > 0 {
		t.Fatalf("%+v", findings)
	}
	s.expect(1, contents(t, s.store))
}

func TestPruneKeepsTheNewestCompleteBackupsAndFreesTheRest(t *testing.T) {
	s := newSite(t)
	s.addBlobs(5, 10_000)
	var states []map[string]string
	for round := range 5 {
		passing := s.addBlobs(20, 10_000)
		if round == 4 {
			s.write(kv.Change{Action: kv.PutBlob, Key: passing[0], Value: []byte("wrong")})
		}
		states = append(states, contents(t, s.store))
		s.take()
		for _, key := range passing {
			s.write(kv.Change{Action: kv.Delete, Key: key})
		}
	}
	s.use(func(f *Folder) {
		removed, err := f.Prune(t.Context(), 2)
		if numbers, _ := f.Numbers(); err != nil || removed != 2 || !slices.Equal(numbers, []int{3, 4, 5}) {
			t.Fatalf("removed %d and left %v: %v", removed, numbers, err)
		}
	})
	s.expect(3, states[2])
	s.expect(4, states[3])
	if _, size := s.files("packs/*"); size > (5+3*20+3)*10_000 {
		t.Errorf("%d bytes are left", size)
	}
}

func TestFolderRefusesWhatWouldHarmIt(t *testing.T) {
	s := newSite(t)
	s.take()
	other := t.TempDir()
	must(t, os.WriteFile(filepath.Join(other, "thesis"), nil, 0o644))
	refused := func(words string) func(*Folder, error) {
		return func(_ *Folder, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), words) {
				t.Errorf("want %q, got %v", words, err)
			}
		}
	}
	refused("another server's")(OpenFor(s.dir, bytes.Repeat([]byte{2}, len(owner))))
	refused("other things")(OpenFor(other, owner))
	refused("is a file")(OpenFor(filepath.Join(other, "thesis"), owner))
	refused("mount its disk")(OpenFor(filepath.Join(other, "unmounted", "disk"), owner))
	refused("holds no backups")(Open(other, false))
	s.use(func(*Folder) { refused("in use")(Open(s.dir, false)) })
	must(t, os.WriteFile(filepath.Join(s.dir, ownerFile), withSum([]byte(folderMagic+"\x02\x00\x00\x00")), 0o600))
	refused("another version (2)")(Open(s.dir, false))
}

func FuzzFiles(f *testing.F) {
	w, err := newPackWriter(f.TempDir())
	must(f, err)
	block := bytes.Repeat([]byte("block"), 100)
	must(f, w.add(content.ChunkRef(block), block))
	name, err := w.finish()
	must(f, err)
	pack, err := os.ReadFile(filepath.Join(filepath.Dir(w.file.Name()), name))
	must(f, err)
	manifest := (&Backup{pages: []content.Ref{content.ChunkRef(block)}}).encode()
	for _, seed := range [][]byte{pack, manifest[:len(manifest)-sumSize], []byte("\x01\x01k\x02vv")} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		entries, _ := listPack(bytes.NewReader(data), int64(len(data)))
		for _, e := range entries {
			if block, err := e.read(bytes.NewReader(data)); err == nil && !e.Matches(block) {
				t.Fatal("a wrong block")
			}
		}
		if b, err := decodeManifest(withSum(slices.Clone(data))); err == nil {
			if again, err := decodeManifest(b.encode()); err != nil || !slices.Equal(again.pages, b.pages) {
				t.Fatalf("the manifest changes when written again: %v", err)
			}
		}
		_ = readRecords(bytes.NewReader(data), func(r Record) error {
			if len(r.Key) == 0 || len(r.Key)+len(r.Value) > len(data) {
				t.Fatalf("an impossible record: %+v", r)
			}
			return nil
		})
	})
}

func TestPackThatTheDiskFailsToReadIsNotRemoved(t *testing.T) {
	p, err := openPacks(t.TempDir())
	must(t, err)
	// A folder opens, fails every read, and can be removed.
	unreadable := filepath.Join(p.dir, "unreadable"+packSuffix)
	must(t, os.Mkdir(unreadable, 0o700))
	err = p.repack(t.Context(), []string{filepath.Base(unreadable)}, func(content.Ref) bool { return true })
	if _, gone := os.Stat(unreadable); gone != nil || !errors.Is(err, errMisread) {
		t.Errorf("got %v, and then %v", err, gone)
	}
	must(t, p.close())
}
