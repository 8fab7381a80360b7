package jobs

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/lab"
	"github.com/caravanfs/caravanfs/cmd/cfsbench/internal/trees"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/net/testbed"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func TestRecordedTraceIsReplayedWithPartOfItsWorkingSet(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	tree := c.NewDir("tree")
	for _, name := range []string{"a", "b", "c", "unread"} {
		cfstest.Check(t, os.WriteFile(filepath.Join(tree, name), []byte(strings.Repeat(name, 100)), 0o644))
	}
	l := &lab.Lab{Cluster: c.Cluster, Trees: trees.Pair{Current: tree}, Progress: func(string) {}}
	w := lab.Recorded("cat", lab.Current, true, "cat unread", "cat a b c >all; cat all; rm a")
	job := Job{Arms: []Arm{replayArm("", lab.CaravanFS, w, testbed.Shape{}, 66)}}
	if arm := job.Run(l, 1).Arms[0]; arm.Error != "" || len(tracetest.Shape(t, tree)) != 4 {
		t.Errorf("%+v, and the tree is now %q", arm, tracetest.Shape(t, tree))
	}
	devices, err := filepath.Glob(filepath.Join(c.Dir(), "input*", "made", "*"))
	if held := fmt.Sprint(devices); err != nil || len(devices) != 2 || strings.Contains(held, "unread") {
		t.Errorf("the device holds %s", held)
	}
}

func TestLoadFileIsCutWhereNoFileIsOpen(t *testing.T) {
	t.Parallel()
	c := cfstest.New(t)
	load := filepath.Join(c.Dir(), "load")
	const first, second = `NTCreateX "\a" 0x40 0x2 1 NT_STATUS_OK
		WriteX 1 0 9 9 NT_STATUS_OK
		Close 1 NT_STATUS_OK
		`, `NTCreateX "\a" 0x40 0x1 1 NT_STATUS_OK
		ReadX 1 0 9 9 NT_STATUS_OK
		Close 1 NT_STATUS_OK`
	cfstest.Check(t, os.WriteFile(load, []byte(first+second+"\nDeltree \"\\a\" NT_STATUS_OK\n"), 0o644))
	l, w := &lab.Lab{Cluster: c.Cluster, Progress: func(string) {}}, lab.LoadFile(load, 1, 5)
	tree, err := l.Path(w.Tree)
	cfstest.Check(t, err)
	tracetest.Expect(t, tracetest.Shape(t, tree), `"a" file 9`)
	part, err := l.Path(w.Trace)
	cfstest.Check(t, err)
	if text, _ := os.ReadFile(part); strings.TrimSpace(string(text)) != second {
		t.Errorf("the part is:\n%s", text)
	}
}
