package traces

import (
	"encoding/json"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/rig"
	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

const makeTree = `mkdir -p src/deep docs; seq 300 >src/small; seq 90000 >src/large; seq 9 >src/deep/leaf; seq 7 >src/unread
	seq 50 >docs/private; echo kept >log; ln -s src/small link`

// A world is a mount of a small tree, and a twin of that tree on the local disk.
type world struct {
	*cfstest.Mount
	t       *testing.T
	cluster *cfstest.Cluster
	twin    string
}

func newWorld(t *testing.T) *world {
	t.Parallel()
	c := cfstest.New(t)
	twin, host := c.NewDir("twin"), c.NewHost()
	cmd := host.Command("sh", "-ec", makeTree)
	cmd.Dir = twin
	_, err := host.Output(cmd)
	cfstest.Check(t, err)
	return &world{c.Mount(c.Serve("--import", twin), rig.MountOptions{}), t, c, twin}
}

// record runs a script in the mount under cfs trace record.
func (w *world) record(file, script string) (trace string) {
	w.t.Helper()
	cmd := w.Command("cfs", "trace", "record", file, "--", "sh", "-ec", script)
	cmd.Dir = w.Dir
	_, err := w.Output(cmd)
	cfstest.Check(w.t, err)
	return read(file)
}

// startRecording returns once the trace has its header, which says that recording has begun.
func (w *world) startRecording(file string) *rig.Process {
	w.t.Helper()
	recorder, err := w.Spawn(w.Command("cfs", "trace", "record", file, "--mount", w.Dir))
	cfstest.Check(w.t, err)
	cfstest.Check(w.t, recorder.Await(func() bool { return read(file) != "" }))
	return recorder
}

// replay fails if any result differs.
func (w *world) replay(file, dir string) (got replay.Report) {
	w.t.Helper()
	args := []string{"trace", "replay", file, dir, "--json"}
	if dir == w.twin {
		args = append(args, "--overwrite")
	}
	output, err := w.Cfs(args...)
	if err != nil {
		w.t.Fatalf("%v\n%s\n%s", err, output, read(file))
	}
	cfstest.Check(w.t, json.Unmarshal([]byte(output), &got))
	return got
}

func (w *world) prepare(file string) (dir string) {
	w.t.Helper()
	dir = w.cluster.NewDir("prepared") + "/new"
	_, err := w.Cfs("trace", "prepare", file, dir)
	cfstest.Check(w.t, err)
	return dir
}

func read(file string) string {
	text, _ := os.ReadFile(file)
	return string(text)
}

func expectAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("no %q in:\n%s", part, text)
		}
	}
}
