package store

import (
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/caravanfs/caravanfs/venus/internal/table"
)

var quiet = slog.New(slog.DiscardHandler)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func mount(t *testing.T, dir string) *Store {
	t.Helper()
	s, err := Open(dir, nil, 64<<10, quiet)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() })
	return s
}

func wantError(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got %v, want an error with %q", err, words)
	}
}

func TestCacheServesOneMountAtATimeAndKeepsItsSettings(t *testing.T) {
	dir := t.TempDir()
	first := mount(t, dir)
	must(t, first.SetFlag("strong", true))
	_, err := Open(dir, nil, 0, quiet)
	wantError(t, err, "in use by another mount")

	must(t, first.Close())
	if second := mount(t, dir); !second.Flag("strong") || second.Flag("forked") {
		t.Error("the flags are not as they were set")
	}
}

func TestCacheOfALaterFormatIsRefused(t *testing.T) {
	dir := t.TempDir()
	s := mount(t, dir)
	must(t, s.Set(table.Key(table.Format), []byte("CaravanFS cache 99")))
	must(t, s.Close())
	_, err := Open(dir, nil, 0, quiet)
	wantError(t, err, "upgrade cfs")
}

func TestDeletingTheLogUnderAMountIsNoticed(t *testing.T) {
	dir := t.TempDir()
	s := mount(t, dir)
	must(t, s.Verify())
	segments, _ := filepath.Glob(filepath.Join(dir, "log", "*.seg"))
	must(t, os.Remove(segments[0]))
	wantError(t, s.Verify(), "deleted while it was mounted")
	wantError(t, s.Intact(), "deleted while it was mounted")
}

func TestVerifyMissesNoDeletionThatLeavesTheFoldersTime(t *testing.T) {
	dir := t.TempDir()
	s, log := mount(t, dir), filepath.Join(dir, "log")
	// A whole second stands for a file system with a coarse clock.
	coarse := time.Now().Truncate(time.Second)
	must(t, os.Chtimes(log, coarse, coarse))
	must(t, s.Verify())
	segments, _ := filepath.Glob(filepath.Join(log, "*.seg"))
	must(t, os.Remove(segments[0]))
	must(t, os.Chtimes(log, coarse, coarse))
	wantError(t, s.Verify(), "deleted while it was mounted")
}

func TestLostWorkIsToldToEveryMountUntilItIsDismissed(t *testing.T) {
	dir := t.TempDir()
	s := mount(t, dir)
	must(t, s.Lose([]byte{table.Nodes}))
	must(t, s.Lose([]byte{table.Pending}))
	remount := func(want ...byte) {
		t.Helper()
		must(t, s.Close())
		s = mount(t, dir)
		if got := slices.Concat(s.Damaged()...); !slices.Equal(got, want) {
			t.Fatalf("the losses are %q, not %q", got, want)
		}
	}
	remount(table.Nodes, table.Pending)
	// That mount has got the record again from its home.
	remount(table.Pending)
	must(t, s.Dismiss())
	remount()
}
