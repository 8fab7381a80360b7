package strace

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/feature/trace/replay"
	"github.com/caravanfs/caravanfs/internal/feature/trace/snapshot"
	"github.com/caravanfs/caravanfs/internal/feature/trace/tracetest"
	"github.com/caravanfs/caravanfs/internal/testing/need"
)

const (
	before = `mkdir -p sub/deep; seq 500 >a; seq 40000 >big; echo log >log; ln -s a link; ln -s sub/deep way; echo x >'sub/deep/é "q" >,(\'`
	// The shell's own commands stand in for programs where they can, since each start is a hundred lines.
	work = `exec 2>/dev/null 3>shared
		echo one >&3; (echo two >&3); cat a link >&3; cat shared | cat >>log
		cp -p big sub/copy; cd sub; mv copy moved; ln moved hard; ln -s moved soft; truncate -s 5 soft
		cat ../way/* >../odd; read -r line <../log; [ -e none ] || : >made
		mkdir -p x/y; : >x/y/z; rm -r x; ls -l .. >/dev/null; rm ../a`
)

func shell(t *testing.T, dir string, args ...string) (stderr string) {
	t.Helper()
	var said bytes.Buffer
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Dir, cmd.Stderr = dir, &said
	cmd.Env = append(cmd.Environ(), "LC_ALL=C", "PATH=/usr/bin:/bin")
	if err := cmd.Run(); err != nil {
		t.Fatalf("%q: %v: %s", args, err, said.String())
	}
	return said.String()
}

func TestRealRunReplaysToTheSameTree(t *testing.T) {
	need.Tools(t, "strace")
	for _, options := range []string{"", "-t -T -y", "-ttt -qq -xx -y", "-o", "-tt -yy -v -s200 -o", "-r -i -n -C -o"} {
		t.Run(options, func(t *testing.T) {
			t.Parallel()
			traced, twin, file := t.TempDir(), t.TempDir(), filepath.Join(t.TempDir(), "trace")
			shell(t, traced, "sh", "-ec", before)
			shell(t, twin, "sh", "-ec", before)
			args, toFile := strings.Fields("strace -f "+options), strings.HasSuffix(options, "-o")
			if toFile {
				args = append(args, file)
			}
			run := output{text: shell(t, traced, append(args, "sh", "-ec", work)...)}
			if toFile {
				text, err := os.ReadFile(file)
				tracetest.Check(t, err)
				run.text = string(text)
			}
			tracetest.Check(t, run.Each(t.Context(), tracetest.Sound(t)))

			prepared := t.TempDir()
			expected, err := snapshot.Infer(t.Context(), run)
			tracetest.Check(t, err)
			_, err = expected.Build(t.Context(), prepared, 1, func(snapshot.Built) {})
			tracetest.Check(t, err)
			for _, dir := range []string{twin, prepared} {
				got, err := replay.Run(t.Context(), run, dir, replay.Options{})
				if err != nil || got.Differing > 0 {
					t.Fatalf("%v: %+v", err, got.Differences)
				}
				tracetest.Expect(t, tracetest.Shape(t, dir), strings.Join(tracetest.Shape(t, traced), "\n"))
			}
		})
	}
}
