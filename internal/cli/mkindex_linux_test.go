package cli

import (
	"context"
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/caravanfs/caravanfs/index"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func newDevice(t *testing.T) string {
	t.Helper()
	folder := t.TempDir()
	check(t, os.WriteFile(filepath.Join(folder, "file"), []byte("hello"), 0o644))
	return folder
}

func TestMkindexSkipsJunkWithOneSummaryLine(t *testing.T) {
	folder := newDevice(t)
	root, err := os.OpenRoot(folder)
	check(t, err)
	defer func() { _ = root.Close() }()
	for _, name := range []string{".Trashes", "System Volume Information", "lost+found"} {
		check(t, root.Mkdir(name, 0o755))
		check(t, root.WriteFile(name+"/junk", []byte("junk"), 0o644))
	}
	// Permissions do not stop root, but no one can open a path this long.
	check(t, root.MkdirAll(strings.Repeat(strings.Repeat("x", 255)+"/", 17), 0o755))
	check(t, syscall.Mkfifo(filepath.Join(folder, "fifo"), 0o644))
	check(t, root.Symlink(".", "loop"))
	check(t, root.Symlink("self", "self"))

	status, stdout, stderr := execute(t.Context(), Mkindex(), folder)
	want := folder + "/.caravanfs-index: 1 file (5 B), hashed 1 (5 B)\n" +
		"Skipped 3 system folders, 1 unreadable item, 2 symbolic links and 1 special file\n"
	if status != 0 || stdout != want || stderr != "" {
		t.Errorf("status %d, printed %q and %q", status, stdout, stderr)
	}
}

func TestMkindexReportsAsJSONAndWritesCodaIndexes(t *testing.T) {
	folder := newDevice(t)
	_, stdout, _ := execute(t.Context(), Mkindex(), "--json", "--format", "coda", folder)
	var report struct {
		Index       string `json:"index"`
		HashedBytes int    `json:"hashed_bytes"`
	}
	check(t, json.Unmarshal([]byte(stdout), &report))
	x, err := index.Load(report.Index)
	check(t, err)
	if report.Index != folder+"/index.lka" || report.HashedBytes != 5 || x.Format != index.Coda {
		t.Errorf("wrote a %s index and printed %s", x.Format, stdout)
	}
}

func TestMkindexExplainsBadInput(t *testing.T) {
	folder := newDevice(t)
	tests := []struct {
		args   []string
		status int
		says   string
	}{
		{nil, 2, "name one folder"},
		{[]string{folder, "--format", "zip"}, 2, `unknown format "zip"`},
		{[]string{folder + "/nope"}, 1, "/nope: no such file or directory"},
		{[]string{folder + "/file"}, 1, "/file: not a directory"},
		{[]string{t.TempDir()}, 1, "is the device plugged in?"},
		{[]string{folder, "-o", folder}, 1, "not a regular file"},
		{[]string{folder, "-o", folder + "/file/index"}, 1, "not a directory; put it elsewhere with -o FILE"},
	}
	for _, test := range tests {
		status, _, stderr := execute(t.Context(), Mkindex(), test.args...)
		if status != test.status || !strings.HasPrefix(stderr, "mkindex: ") || !strings.Contains(stderr, test.says) {
			t.Errorf("%q: status %d, said %q", test.args, status, stderr)
		}
	}
}

func TestInterruptedMkindexSaysSo(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if status, _, stderr := execute(ctx, Mkindex(), newDevice(t)); status != 1 || stderr != "mkindex: interrupted\n" {
		t.Errorf("status %d, said %q", status, stderr)
	}
}
