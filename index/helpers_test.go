package index

import (
	"bytes"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/content"
)

// longAgo is on FAT's grid of even seconds.
var longAgo = time.Date(2020, 3, 4, 5, 6, 8, 0, time.UTC)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func writeFile(t testing.TB, folder, name, data string, modTime time.Time) {
	t.Helper()
	path := filepath.Join(folder, name)
	check(t, os.MkdirAll(filepath.Dir(path), 0o755))
	check(t, os.WriteFile(path, []byte(data), 0o644))
	check(t, os.Chtimes(path, modTime, modTime))
}

func newTree(t testing.TB, files map[string]string) string {
	t.Helper()
	folder := t.TempDir()
	for name, data := range files {
		writeFile(t, folder, name, data, longAgo)
	}
	return folder
}

func noise(size int) string {
	data := make([]byte, size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data)
	return string(data)
}

func build(t testing.TB, folder string, o Options) (Report, *Index) {
	t.Helper()
	report, err := Build(t.Context(), folder, o)
	check(t, err)
	x, err := Load(report.Index)
	check(t, err)
	return report, x
}

func byPath(x *Index) map[string]Entry {
	entries := map[string]Entry{}
	for i := range x.Len() {
		entries[x.Entry(i).Path] = x.Entry(i)
	}
	return entries
}

func sumsOf(t testing.TB, data string) content.Sums {
	t.Helper()
	sums, err := content.Split(bytes.NewReader([]byte(data)), content.Discard)
	check(t, err)
	return sums
}

// requireCurrent fails unless x has the right hashes for what is in folder now.
func requireCurrent(t *testing.T, x *Index, folder string) {
	t.Helper()
	for path, e := range byPath(x) {
		data, err := os.ReadFile(filepath.Join(folder, path))
		check(t, err)
		if sums := sumsOf(t, string(data)); e.Size != sums.Ref.Size || e.Digest != sums.Ref.Digest || e.SHA1 != sums.SHA1 {
			t.Errorf("%s has the wrong size or hashes", path)
		}
	}
}

// sampleBytes returns a small index with a large file in it.
func sampleBytes(t testing.TB, format Format) []byte {
	t.Helper()
	folder := newTree(t, map[string]string{"a": "one", "dir/b": "two", "large": noise(content.ChunkSize + 1)})
	report, _ := build(t, folder, Options{Format: format})
	data, err := os.ReadFile(report.Index)
	check(t, err)
	return data
}
