package e2e

import (
	"encoding/json"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestSnapshotsForksAndRefreshesThroughRealMounts(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	server := c.Serve()
	ana, ben := c.Mount(server, rig.MountOptions{}), c.Mount(server, rig.MountOptions{Flags: []string{"--follow", "manual"}})
	want := func(m *cfstest.Mount, script, output string) {
		t.Helper()
		if got := strings.Join(strings.Fields(m.Shell(script)), " "); got != output {
			t.Fatalf("%s printed %q, want %q", script, got, output)
		}
	}
	ana.Shell("mkdir dir; echo one >dir/file; ln dir/file link; test ! -e .snapshots/day\\ 1")
	ana.Run("snapshot", "create", "day 1")
	ana.Shell("echo two >dir/file; rm link; echo new >new")
	ana.Sync()
	want(ana, `ls -A . .snapshots; cat ".snapshots/day 1/link"; touch ".snapshots/day 1/x" 2>/dev/null || echo refused`, ".: dir new .snapshots: day 1 one refused")
	want(ben, "ls", "")
	ben.Run("refresh")
	want(ben, "cat dir/file", "two")

	old := c.Mount(server, rig.MountOptions{Volume: "main@day 1"})
	cfstest.SameTrees(t, ana.Path(".snapshots/day 1"), old.Dir)
	want(old, "rm link 2>&1 | grep -c Read-only", "1")
	var versions []api.Version
	cfstest.Check(t, json.Unmarshal([]byte(ben.Run("log", "dir/file", "--json")), &versions))
	want(ben, "cat "+versions[0].Path+" "+versions[1].Path, "two one")

	ben.Run("fork")
	ben.Shell("echo ben >dir/file")
	ana.Run("snapshot", "restore", "day 1")
	cfstest.SameTrees(t, old.Dir, ana.Dir)
	var clashes []api.Clash
	cfstest.Check(t, json.Unmarshal([]byte(ben.Run("merge", "--dry-run", "--json")), &clashes))
	if len(clashes) != 1 {
		t.Fatal(clashes)
	}
	want(ben, "cat "+clashes[0].Base+" "+clashes[0].Mine+" "+clashes[0].Theirs, "two ben one")
	ben.Run("merge")
	ana.Run("snapshot", "delete", "day 1")
	want(ana, "ls .snapshots; cat dir/file dir/file.conflict-*", "one ben")
}
