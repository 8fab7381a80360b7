package traces

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func (w *world) rules() (lines []string) {
	var rules []api.HoardRule
	cfstest.Check(w.t, json.Unmarshal([]byte(w.Run("hoard", "list", "--json")), &rules))
	for _, r := range rules {
		lines = append(lines, fmt.Sprintf("%s %d %s %t", r.Path, r.Priority, r.Scope, r.NamesOnly))
	}
	return lines
}

func TestHoardedTraceRunsOffline(t *testing.T) {
	cfstest.Need(t, "strace")
	w := newWorld(t)
	const work = `cat link src/large src/deep/leaf; [ ! -e docs/none ]`
	cmd := w.Command("strace", "-f", "-o", w.Home+"/trace", "sh", "-ec", work)
	cmd.Dir = w.twin
	want, err := w.Output(cmd)
	cfstest.Check(t, err)

	w.Run("hoard", "add", w.Path("src/deep"), "--priority", "5")
	w.Run("hoard", "add", "--from-trace", w.Home+"/trace", "--priority", "70")
	tracetest.Expect(t, w.rules(), `
		. 70 children true
		docs 70 children true
		src 70 children true
		src/deep/leaf 70 itself false
		src/large 70 itself false
		src/small 70 itself false
		src/deep 5 descendants false`)
	w.Run("hoard", "walk")
	w.Run("disconnect")
	if got := w.Shell(work); got != want {
		t.Errorf("offline it printed %d bytes, and not %d", len(got), len(want))
	}
	_, err = w.Mount.Mount.Run("hoard", "add", "--from-trace", w.Home+"/trace", w.Path("docs"))
	expectAll(t, cfstest.Failure(t, err).Stderr, "has none of the trace's files")
	w.Run("hoard", "delete", "--from-trace", w.Home+"/trace")
	tracetest.Expect(t, w.rules(), "src/deep 5 descendants false")
}

func TestMistakesAreExplainedAndDoNoHarm(t *testing.T) {
	w := newWorld(t)
	write := func(name, text string) string {
		cfstest.Check(t, os.WriteFile(w.Home+"/"+name, []byte(text), 0o644))
		return name
	}
	const start = "caravanfs-trace 1\n0 unlink \"log\" = ok\n"
	good, before := write("good", start), strings.Join(tracetest.Shape(t, w.twin), "\n")
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"trace", "replay", write("bad", start+"0 unlink \"../x\" = ok\n"), w.twin}, 1, "bad: line 3: "},
		{[]string{"trace", "replay", good, w.twin, "--real-time"}, 1, "has no times"},
		{[]string{"trace", "replay", good, w.twin}, 1, "add --overwrite"},
		{[]string{"trace", "replay", good, "nowhere"}, 1, "cfs trace prepare"},
		{[]string{"trace", "prepare", w.twin, good}, 1, "name the trace first"},
		{[]string{"trace", "record", good, "--mount", w.Dir}, 1, "exists already"},
		{[]string{"trace", "record", "new", "--mount", w.Dir, "--", "false"}, 1, "false: exit status 1 (new keeps"},
		{[]string{"trace", "record", "--mount", w.Dir, "other", "make"}, 2, "record FILE [-- COMMAND...]"},
		{[]string{"trace", "replay", good}, 2, "replay FILE FOLDER"},
	} {
		_, err := w.Cfs(c.args...)
		if got := cfstest.Failure(t, err); got.Status != c.status || !strings.Contains(got.Stderr, c.want) || strings.Count(got.Stderr, "\n") != 1 {
			t.Errorf("%v, want status %d and %q", got, c.status, c.want)
		}
	}
	if tracetest.Expect(t, tracetest.Shape(t, w.twin), before); read(w.Home+"/good") != start {
		t.Error("a trace has been overwritten")
	}

	differs := write("differs", "Unlink \"\\\x1b[2J\" 0x6 NT_STATUS_OK")
	output, err := w.Cfs("trace", "replay", differs, w.twin, "--overwrite")
	expectAll(t, output+cfstest.Failure(t, err).Stderr, `line 1: unlink "\x1b[2J": the trace has ok, the replay ENOENT`, "1 result differed")
}
