package index

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

func TestIndexHasEveryPathWithItsHashesAndChunks(t *testing.T) {
	large := noise(2*content.ChunkSize + 5)
	files := map[string]string{
		"a": "same", "sub/copy": "same", "empty": "", "zeros": "\x00\x00", "sub/large": large,
		"line\nbreak": "odd", "latin-\xe9": "not UTF-8", "one chunk": large[:content.ChunkSize],
	}
	folder := newTree(t, files)
	report, x := build(t, folder, Options{})
	entries := byPath(x)
	if got, want := slices.Sorted(maps.Keys(entries)), slices.Sorted(maps.Keys(files)); !slices.Equal(got, want) {
		t.Fatalf("paths are %q, want %q", got, want)
	}
	requireCurrent(t, x, folder)
	if !slices.Equal(entries["sub/large"].Chunks, sumsOf(t, large).Chunks) {
		t.Error("the large file has the wrong chunks")
	}
	if filepath.Base(report.Index) != DefaultName || x.Tree != "." || x.AbsoluteTree != "" {
		t.Errorf("index %s leads to %q and %q", report.Index, x.Tree, x.AbsoluteTree)
	}
}

func TestTableKeepsEntriesAcrossPages(t *testing.T) {
	var entries table
	name := func(i int) string { return fmt.Sprintf("folder%d/file%d", i/1000, i) }
	for i := range 2*pageSize + 1 {
		entries.add(Entry{Path: name(i), Size: int64(i)})
	}
	for i := range entries.count {
		if e := entries.get(i); e.Path != name(i) || e.Size != int64(i) {
			t.Fatalf("entry %d is %+v", i, e)
		}
	}
}

func TestRerunHashesOnlyWhatChanged(t *testing.T) {
	folder := newTree(t, map[string]string{"a/kept": "1", "a-b/kept": "2", "a/b/kept": "3", "edited": "old", "grown": "x", "gone": "y"})
	_, first := build(t, folder, Options{})
	if report, _ := build(t, folder, Options{}); report.Hashed != 0 || report.Written {
		t.Errorf("with no change: %+v", report)
	}

	writeFile(t, folder, "edited", "new", longAgo.Add(time.Nanosecond))
	writeFile(t, folder, "grown", "xx", longAgo)
	writeFile(t, folder, "a/added", "z", longAgo)
	check(t, os.Remove(filepath.Join(folder, "gone")))
	report, x := build(t, folder, Options{})
	if report.Hashed != 3 || x.Len() != 6 {
		t.Errorf("hashed %d of %d files, want 3 of 6", report.Hashed, x.Len())
	}
	requireCurrent(t, x, folder)
	if x.ID != first.ID {
		t.Error("the device lost its identity")
	}

	check(t, os.Rename(filepath.Join(folder, "a/added"), filepath.Join(folder, "a/b/added")))
	if report, _ := build(t, folder, Options{}); !report.Written {
		t.Error("a move went unnoticed")
	}

	check(t, os.Remove(filepath.Join(folder, "a/b/added")))
	if report, x := build(t, folder, Options{}); report.Hashed != 0 || x.Len() != 5 {
		t.Errorf("after a deletion: hashed %d of %d files", report.Hashed, x.Len())
	}
}

func TestRehashFindsAnEditThatKeptSizeAndTime(t *testing.T) {
	folder := newTree(t, map[string]string{"a": "old"})
	build(t, folder, Options{})
	writeFile(t, folder, "a", "new", longAgo)
	_, x := build(t, folder, Options{Rehash: true})
	requireCurrent(t, x, folder)
}

func TestDamagedIndexIsRebuilt(t *testing.T) {
	folder := newTree(t, map[string]string{"a": "one"})
	report, _ := build(t, folder, Options{})
	data, err := os.ReadFile(report.Index)
	check(t, err)
	data[len(data)-20] ^= 1
	check(t, os.WriteFile(report.Index, data, 0o644))
	if report, _ := build(t, folder, Options{}); report.Hashed != 1 {
		t.Errorf("got %+v", report)
	}
}

func TestOutputElsewhereLeavesTheFolderAloneAndLeadsBack(t *testing.T) {
	folder, home := newTree(t, map[string]string{"a": "one"}), t.TempDir()
	_, x := build(t, folder, Options{Output: filepath.Join(home, "dvd.index")})
	if names, _ := os.ReadDir(folder); len(names) != 1 {
		t.Errorf("the folder now holds %v", names)
	}
	for _, tree := range []string{filepath.Join(home, x.Tree), x.AbsoluteTree} {
		requireCurrent(t, x, tree)
	}
}

func TestIndexInsideItsTreeDoesNotListItself(t *testing.T) {
	folder := newTree(t, map[string]string{"sub/a": "one"})
	o := Options{Output: filepath.Join(folder, "sub", "mine")}
	build(t, folder, o)
	if report, _ := build(t, folder, o); report.Files != 1 || report.Written {
		t.Errorf("second run: %+v", report)
	}
}

func TestNothingIsWrittenToTheEmptyMountPointOfAnUnpluggedDevice(t *testing.T) {
	folder := newTree(t, map[string]string{"a": "one"})
	elsewhere := Options{Output: filepath.Join(t.TempDir(), "index")}
	build(t, folder, elsewhere)
	check(t, os.Remove(filepath.Join(folder, "a")))
	for _, o := range []Options{{}, elsewhere} {
		if _, err := Build(t.Context(), folder, o); !errors.Is(err, ErrEmpty) {
			t.Errorf("output %q: got %v", o.Output, err)
		}
	}
	if names, _ := os.ReadDir(folder); len(names) != 0 {
		t.Errorf("the mount point now holds %v", names)
	}
	if x, err := Load(elsewhere.Output); err != nil || x.Len() != 1 {
		t.Errorf("the index lost its entry: %v", err)
	}
}

func TestUnpluggingWhileHashingKeepsTheOldIndex(t *testing.T) {
	folder := newTree(t, map[string]string{"a": "one"})
	o := Options{Output: filepath.Join(t.TempDir(), "index"), Rehash: true}
	build(t, folder, o)
	o.Progress = func(p Progress) {
		if p.ToHash > 0 {
			_ = os.Remove(filepath.Join(folder, "a"))
		}
	}
	if _, err := Build(t.Context(), folder, o); !errors.Is(err, ErrEmpty) {
		t.Errorf("got %v", err)
	}
	if x, err := Load(o.Output); err != nil || x.Len() != 1 {
		t.Errorf("the index lost its entry: %v", err)
	}
}

func TestInterruptedBuildKeepsTheOldIndex(t *testing.T) {
	folder := newTree(t, map[string]string{"a": "one"})
	report, _ := build(t, folder, Options{})
	writeFile(t, folder, "b", "two", longAgo)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Build(ctx, folder, Options{Progress: func(p Progress) {
		if p.HashedBytes > 0 {
			cancel()
		}
	}})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if x, err := Load(report.Index); err != nil || x.Len() != 1 {
		t.Errorf("the old index is gone: %v", err)
	}
	if names, _ := os.ReadDir(folder); len(names) != 3 {
		t.Errorf("the folder now holds %v", names)
	}
}

func TestOnlyAbandonedDraftsAreDeleted(t *testing.T) {
	const abandoned, running = ".caravanfs-1.tmp", ".caravanfs-2.tmp"
	folder := newTree(t, map[string]string{"a": "one", abandoned: "half"})
	writeFile(t, folder, running, "half", time.Now())
	if _, x := build(t, folder, Options{}); x.Len() != 1 {
		t.Errorf("drafts were indexed: %v", byPath(x))
	}
	if left, _ := filepath.Glob(filepath.Join(folder, "*.tmp")); len(left) != 1 || filepath.Base(left[0]) != running {
		t.Errorf("drafts left: %v", left)
	}
}

func TestKnownEntriesAreNotReadAndKeepTheirOrigin(t *testing.T) {
	folder := newTree(t, map[string]string{"a%3Ab.part2": "tail", "edited": "new"})
	known := func(path, data, origin string, modTime time.Time) Entry {
		sums := sumsOf(t, data)
		return Entry{
			Path: path, Size: sums.Ref.Size, ModTime: modTime, Digest: sums.Ref.Digest, SHA1: sums.SHA1,
			Chunks: sums.Chunks, Origin: origin, Offset: content.ChunkSize,
		}
	}
	report, x := build(t, folder, Options{Known: []Entry{
		known("a%3Ab.part2", "tail", "a:b", longAgo),
		known("edited", "old", "Edited", longAgo.Add(-time.Minute)),
		known("deleted", "gone", "", longAgo),
	}})
	if report.Hashed != 1 || x.Len() != 2 {
		t.Errorf("hashed %d of %d files, want 1 of 2", report.Hashed, x.Len())
	}
	requireCurrent(t, x, folder)

	_, x = build(t, folder, Options{Rehash: true})
	if e := byPath(x)["a%3Ab.part2"]; e.Origin != "a:b" || e.Offset != content.ChunkSize {
		t.Errorf("after a rerun the part is %+v", e)
	}
	if _, err := Build(t.Context(), folder, Options{Known: []Entry{{Path: "edited", Size: 1 << 20}}}); err == nil {
		t.Error("a large entry with no chunks was accepted")
	}
}

func TestSurveyListsNamesOutsideAvoidedFolders(t *testing.T) {
	folder := newTree(t, map[string]string{"sub/a": "one", "mount/b": "two"})
	x, err := Survey(t.Context(), folder, Options{Avoid: []string{filepath.Join(folder, "mount")}})
	check(t, err)
	if x.Len() != 1 || x.Entry(0).Path != "sub/a" || x.Entry(0).Size != 3 {
		t.Errorf("got %v", byPath(x))
	}
}
