package merge

import (
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A row is a line of the manual's table of conflicts.
type row struct{ first, later, result, listed string }

func rowsOfTheManual(t *testing.T) (rows []row) {
	page, err := os.ReadFile("../../../../docs/offline.md")
	cfstest.Check(t, err)
	_, section, _ := strings.Cut(string(page), "| One host |")
	table, _, _ := strings.Cut(section, "\n\n")
	for _, line := range strings.Split(table, "\n")[2:] {
		cells := strings.Split(strings.Trim(line, "| "), " | ")
		if len(cells) != 4 {
			t.Fatalf("the row %q does not have four cells", line)
		}
		rows = append(rows, row{strings.Trim(cells[0], "`"), strings.Trim(cells[1], "`"), cells[2], strings.ReplaceAll(cells[3], "`", "")})
	}
	if len(rows) < 20 {
		t.Fatalf("found only %d rows", len(rows))
	}
	return rows
}

var claim = regexp.MustCompile("^(?:no `(.+)`|`(.+)` is (\\w+)|`(.+)` has (?:mode (\\d+)|`(.+)` (\\w+)))$")

// check compares a folder with the row's result, which names all that differs from the start.
func (r row) check(t *testing.T, h *host, folder string) {
	want := map[string]string{"f": "old", "d/g": "old"}
	for phrase := range strings.SplitSeq(r.result, ", ") {
		switch m := claim.FindStringSubmatch(phrase); {
		case m == nil:
			t.Fatalf("this test cannot read %q", phrase)
		case m[1] != "":
			h.Shell(fmt.Sprintf("test ! -e %s/%s", folder, m[1]))
			maps.DeleteFunc(want, func(at, _ string) bool { return strings.HasPrefix(at+"/", m[1]+"/") })
		case m[2] != "":
			want[m[2]] = m[3]
		case m[5] != "":
			h.Shell(fmt.Sprintf(`test "$(stat -c %%a %s/%s)" = %s`, folder, m[4], m[5]))
		default:
			h.Shell(fmt.Sprintf(`test "$(getfattr --only-values -n %s %s/%s)" = %s`, m[6], folder, m[4], m[7]))
		}
	}
	if got := h.texts(folder); !maps.Equal(got, want) {
		t.Errorf("after %q and %q, %s has %q, want %q", r.first, r.later, h.Name, got, want)
	}
	var listed []string
	for _, c := range h.conflicts(folder) {
		listed = append(listed, fmt.Sprint(c.Path, ": ", c.Kind))
	}
	if len(listed) == 0 {
		listed = []string{"none"}
	}
	if !slices.Equal(listed, strings.Split(r.listed, ", ")) {
		t.Errorf("after %q and %q, %s lists %q, want %q", r.first, r.later, h.Name, listed, r.listed)
	}
}

func TestTheManualsTableOfConflicts(t *testing.T) {
	t.Parallel()
	s, rows := newTeam(t), rowsOfTheManual(t)
	for i := range rows {
		s.desk.Shell(fmt.Sprintf("mkdir %d; cd %[1]d; mkdir d e; echo old >f; echo old >d/g", i))
	}
	s.meet()
	for i, r := range rows {
		s.desk.Shell(fmt.Sprintf("cd %d; %s", i, r.first))
		s.studio.Shell(fmt.Sprintf("cd %d; %s", i, r.later))
	}
	s.meet(s.desk, s.studio)
	for i, r := range rows {
		for _, h := range s.hosts() {
			r.check(t, h, fmt.Sprint(i))
		}
	}
}
