package merge

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/control"
	"github.com/caravanfs/caravanfs/internal/core/api"
	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

func (h *host) reconnect() {
	h.t.Helper()
	_, err := control.Link(h.t.Context(), h.control, control.Reconnect)
	cfstest.Check(h.t, err)
}

// Against any base but the true one, some edit would be undone or would clash.
func TestMergeFindsTheBaseHoweverTheSidesWereSaved(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	s.studio = s.join("ben", "attic", "--follow", "manual")
	saves := map[string]string{
		"inplace": `t=$(sed $1 f); echo "$t" >f`,
		"rename":  `sed -i $1 f`,
		"backup":  `mv f f~; sed $1 f~ >f; rm f~`,
		"anew":    `t=$(sed $1 f); rm f; echo "$t" >f`,
	}
	// edit changes one line of the file in each folder, which is named for the ways in which the two hosts save.
	edit := func(h *host, line int) {
		var script strings.Builder
		for first, one := range saves {
			for later, two := range saves {
				save := map[*host]string{s.desk: one, s.studio: two}[h]
				fmt.Fprintf(&script, "(cd t/%s-%s; set %ds/$/x/; %s)\n", first, later, line, save)
			}
		}
		h.Shell(script.String())
	}
	want := map[string]string{}
	for first := range saves {
		for later := range saves {
			s.desk.Shell(fmt.Sprintf("mkdir -p t/%s-%s; seq 11 >t/%[1]s-%[2]s/f", first, later))
			want[first+"-"+later+"/f"] = "1x\n2\n3x\n4\n5x\n6\n7x\n8\n9x\n10\n11x"
		}
	}
	s.desk.visit()
	edit(s.desk, 1)
	s.meet()
	edit(s.desk, 3)
	s.desk.visit()
	edit(s.desk, 5)
	s.desk.visit()
	edit(s.studio, 7)
	edit(s.studio, 9)
	// Those two go as one. The third goes by itself, from a host that has not heard of the conflict.
	s.studio.reconnect()
	s.studio.AwaitStatus("the upload", func(status api.Status) bool { return status.Pending == 0 })
	edit(s.studio, 11)
	s.meet()
	s.laptop.reconnect()
	s.laptop.Run("repair", "--all", "--merge")
	s.wantSettled("t", want)
}

func TestMergeChangesNothingUnlessItIsSafe(t *testing.T) {
	t.Parallel()
	s := newTeam(t)
	const odd = "\x1b[2J\n$(x).txt"
	write := func(h *host, text string) {
		cfstest.Check(t, os.WriteFile(h.Path("d/"+odd), []byte(text), 0o644))
	}
	s.desk.Shell("mkdir d; cd d; seq 5 | tee binary clash huge late >deleted")
	write(s.desk, "a\r\n\tb\r\nc")
	s.meet()
	s.desk.Shell("cd d; sed -i 1s/1/one/ binary clash huge late deleted; echo A >new")
	s.studio.Shell(`cd d; printf '\0' >>binary; sed -i 1s/1/eins/ clash; truncate -s 9M huge
		echo 6 >>late; rm deleted; echo B >new`)
	write(s.desk, "\xe9\x1b[0m\r\n\tb\r\nc")
	write(s.studio, "a\r\n\tb\r\nC")
	s.meet(s.desk, s.studio)

	// The host is offline, and has the base in its cache.
	h := s.studio
	shown := h.Run("diff", "d/"+odd)
	wantWords(t, shown, `+++ current: d/\x1b[2J\n$(x).txt`, "-a\\r\n+\\xe9\\x1b[0m\\r\n \tb\\r\n", "+C\n")
	write(h, "\xe8\r\n\tb\r\nc")
	h.Run("repair", "d/"+odd, "--merge")
	h.Kill()
	h.Start()
	cfstest.AwaitContent(t, h.Path("d/"+odd), "\xe8\r\n\tb\r\nC")

	h.Sync()
	versions, err := control.Versions(t.Context(), h.control, control.VersionQuery{Path: "d/" + odd, Most: 10})
	if len(versions) != 4 {
		t.Errorf("the history has %v (%v), want the base, two edits and the merge", versions, err)
	}
	before := fmt.Sprint(h.texts("d"))
	for name, why := range map[string]string{
		"binary": "is not text", "clash": "at line 1", "huge": "up to 8.0 MB",
		"deleted": "not between two versions", "new": "from one text", "absent": "not in conflict",
	} {
		h.wantRefusal([]string{"repair", "d/" + name, "--merge"}, "d/"+name, why)
	}
	h.wantRefusal([]string{"repair", "d/clash", "--tool", "false"}, "exit status 1")
	h.wantRefusal([]string{"repair", "d/clash", "--merge", "--keep", "mine"}, "--keep")
	wantWords(t, h.Run("diff", "d/new"), "compared with each other", "-A\n+B\n")
	if fmt.Sprint(h.texts("d")) != before {
		t.Error("a refused merge has changed a file")
	}

	h.Shell(fmt.Sprintf(`! TMPDIR=%s %s repair "$PWD/d/late" --tool 'echo 7 >>d/late; echo lost >"$MERGED"'`,
		t.TempDir(), cfstest.Binary(t)))
	cfstest.AwaitContent(t, h.Path("d/late"), "one\n2\n3\n4\n5\n7\n")
	s.meet()
	cfstest.AwaitContent(t, s.laptop.Path("d/"+odd), "\xe8\r\n\tb\r\nC")
	if left := s.laptop.conflicts("d"); len(left) != 6 {
		t.Errorf("the conflicts are %v, want all six that were refused", left)
	}
}
