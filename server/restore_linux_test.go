package server

import (
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/internal/core/home"
	"github.com/caravanfs/caravanfs/internal/feature/folder/exporter"
	"github.com/caravanfs/caravanfs/internal/feature/folder/importer"
	"github.com/caravanfs/caravanfs/internal/store/backup"
)

// filesUnder gives the content of each regular file.
func filesUnder(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return err
		}
		data, err := os.ReadFile(path)
		files[path[len(dir)+1:]] = string(data)
		return err
	}))
	return files
}

func TestFilesComeOutOfABackupWithNoServer(t *testing.T) {
	a := newArchive(t)
	source, backups := t.TempDir(), t.TempDir()
	large := strings.Repeat("large ", 100_000)
	tree := map[string]string{"docs/report": "the report", "docs/deep/large": large, "docs2": "apart"}
	many := map[string]string{}
	for i := range 1100 {
		many[fmt.Sprint("many/", i)] = ""
	}
	for _, files := range []map[string]string{tree, many} {
		for name, text := range files {
			must(t, os.MkdirAll(filepath.Dir(filepath.Join(source, name)), 0o755))
			must(t, os.WriteFile(filepath.Join(source, name), []byte(text), 0o644))
		}
	}
	must(t, os.Link(source+"/docs/report", source+"/docs/alias"))
	_, err := importer.Local(t.Context(), a.server, "other", source, importer.Options{})
	must(t, err)
	a.rewrite("first draft")
	head, _ := a.volume.Head()
	must(t, a.volume.Schedules.Run(home.Schedule{Name: "daily", Every: 24 * time.Hour, Keep: 1}, time.Unix(86400, 0)))
	a.rewrite("second draft")
	a.backUp(backups, 0)
	a.rewrite("third draft")
	a.backUp(backups, 0)

	get := func(number int, paths ...string) (string, exporter.Stats, error) {
		to := filepath.Join(t.TempDir(), "found")
		from, err := backup.Open(backups, false)
		must(t, err)
		defer func() { must(t, from.Close()) }()
		selection, err := SelectFromBackup(t.Context(), from, number, paths)
		if err != nil {
			return to, exporter.Stats{}, err
		}
		r, err := exporter.Job{Progress: func(exporter.Stats) {}}.FromBackup(t.Context(), selection, selection.Top(), to)
		return to, r, err
	}
	docs := map[string]string{"docs/report": "the report", "docs/alias": "the report", "docs/deep/large": large}
	linked := map[string]string{"docs/report": "the report", "docs/alias": "the report"}
	for _, c := range []struct {
		number int
		paths  string
		want   map[string]string
	}{
		{0, "rewritten", map[string]string{"rewritten": "third draft"}},
		{1, "/main/rewritten small", map[string]string{"rewritten": "second draft", "small": "a small file"}},
		{0, fmt.Sprintf(".snapshots/@%d/rewritten", head.Seq), map[string]string{"rewritten": "first draft"}},
		{0, "main@daily-1970-01-02T000000Z/rewritten", map[string]string{"rewritten": "first draft"}},
		{0, "other/docs/report", map[string]string{"docs/report": "the report"}},
		{0, "other/docs/ other/docs/deep/large", docs},
		{0, "other/docs/report other/docs/alias", linked},
		{0, "other/many", many},
	} {
		to, r, err := get(c.number, strings.Fields(c.paths)...)
		must(t, err)
		if got := filesUnder(t, to); !maps.Equal(got, c.want) || len(r.Missing) > 0 {
			t.Errorf("%s: got %.60q, and lost %v", c.paths, got, r.Missing)
		}
		if info, err := os.Stat(to); err != nil || info.Mode().Perm() != 0o700 {
			t.Errorf("%s: the folder is not private (%v)", c.paths, err)
		}
	}
	for paths, words := range map[string]string{
		"docs/report": `no "docs" in the volume main`, "small/below": `no "small/below"`,
		"main@never/small": "no snapshot", "small other/docs": "restore each by itself",
	} {
		to, _, err := get(0, strings.Fields(paths)...)
		if _, absent := os.Stat(to); err == nil || !strings.Contains(err.Error(), words) || absent == nil {
			t.Errorf("%s: got %v, want %q and no folder", paths, err, words)
		}
	}

	a.rot(backups, "the end of medium")
	to, r, err := get(0, "medium", "small")
	must(t, err)
	if got := filesUnder(t, to); len(got) != 1 || len(r.Missing) != 1 || r.Missing[0].Path != "medium" {
		t.Errorf("from a damaged folder: got %.20q, and lost %v", got, r.Missing)
	}
}
