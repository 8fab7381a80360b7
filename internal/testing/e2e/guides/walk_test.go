package guides

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/caravanfs/caravanfs/internal/testing/cfstest"
)

// A step is one line of a walk. testdata/README has the verbs.
type step struct {
	where          string
	machine        string
	verb, argument string
	// shown is the page's command that it types.
	shown      *Command
	fails      bool
	background bool
}

var typing = regexp.MustCompile(`^([\w-]+)([$>])(!?) (.*?)( &)?$`)

func readWalk(page Page) ([]step, error) {
	file := filepath.Join("testdata", strings.TrimSuffix(page.Name, ".md")+".walk")
	text, err := os.ReadFile(file)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	return plan(page, file, string(text))
}

// plan pairs a walk's steps with a page's commands, each of which must be typed in its turn or left for a reason.
func plan(page Page, file, walk string) (steps []step, _ error) {
	var faults []error
	waiting := slices.Clone(page.Commands)
	for i, line := range strings.Split(walk, "\n") {
		if line == "" || line[0] == '#' {
			continue
		}
		s := step{where: fmt.Sprintf("%s:%d", file, i+1)}
		s.verb, s.argument, _ = strings.Cut(line, " ")
		if parts := typing.FindStringSubmatch(line); parts != nil {
			s.machine, s.verb, s.fails, s.argument, s.background = parts[1], parts[2], parts[3] != "", parts[4], parts[5] != ""
		}
		if s.verb == ">" || s.verb == "leave" {
			var err error
			if waiting, err = s.claim(waiting); err != nil {
				faults = append(faults, fmt.Errorf("%s: %w", s.where, err))
			}
		}
		if s.verb != "leave" {
			steps = append(steps, s)
		}
	}
	for _, c := range waiting {
		faults = append(faults, fmt.Errorf("%s:%d: nothing runs %q; type or leave it in internal/testing/e2e/guides/%s, or tag a block that is no commands as text", page.Name, c.Line, c.Text, file))
	}
	return steps, errors.Join(faults...)
}

// claim takes the step's command from those that wait.
func (s *step) claim(waiting []Command) ([]Command, error) {
	start, reason := s.argument, ""
	if s.verb == "leave" {
		if start, reason, _ = strings.Cut(start, " because "); reason == "" {
			return waiting, errors.New("the form is: leave START because REASON")
		}
	}
	at := slices.IndexFunc(waiting, func(c Command) bool { return strings.HasPrefix(c.Text, start) })
	if at < 0 {
		return waiting, fmt.Errorf("the page has no further command that starts with %q", start)
	}
	c := waiting[at]
	s.shown, s.argument = &c, c.Text
	var err error
	if reason == "" && at > 0 && waiting[at-1].Block == c.Block {
		err = fmt.Errorf("the page has %q first", waiting[at-1].Text)
	} else if reason == "" && c.Prompt != "" && c.Prompt != s.machine {
		err = fmt.Errorf("the page types that on %s", c.Prompt)
	}
	return slices.Delete(waiting, at, at+1), err
}

// A reader follows a walk.
type reader struct {
	*site
	page Page
	// uid is the user of the machines for which the walk names none.
	uid  int
	last step
	said screen
}

func (r *reader) take(s step) {
	switch words := strings.Fields(s.argument); s.verb {
	case "machine":
		r.addMachine(r.uid, words...)
	case "root-machine":
		r.addMachine(0, words...)
	case "device":
		r.addDevice(words[0], words[1:]...)
	case "services":
		r.addServices()
	case "cable":
		r.onLAN("ip link set dev " + s.argument)
	case "sample":
		r.saveSample(s, r.machine(words[0]), words[1], strings.Join(words[2:], " "))
	case "$", ">":
		r.enter(s)
	case "says":
		says := func() bool { return strings.Contains(r.said.String(), s.argument) }
		if r.last.background {
			cfstest.Eventually(r.t, fmt.Sprintf("%q (%s)", s.argument, s.where), says)
		} else if !says() {
			r.t.Fatalf("%s: want %q in:\n%s", s.where, s.argument, r.said)
		}
	default:
		r.t.Fatalf("%s: there is no verb %q", s.where, s.verb)
	}
}

func (r *reader) saveSample(s step, m *machine, file, start string) {
	at := slices.IndexFunc(r.page.Samples, func(sample string) bool { return strings.HasPrefix(sample, start) })
	if at < 0 {
		r.t.Fatalf("%s: the page has no sample that starts with %q", s.where, start)
	}
	m.write(file, []byte(r.page.Samples[at]))
}

// Figures differ from run to run, and so do the widths of their columns.
var figure = regexp.MustCompile(`[0-9][0-9.,]*( ?[kMG]?B\b)?`)

func withoutFigures(text string) string {
	return strings.Join(strings.Fields(figure.ReplaceAllString(text, "N")), " ")
}

func (r *reader) enter(s step) {
	said, status, err := r.machine(s.machine).enter(s.argument, s.background)
	r.last, r.said = s, said
	r.t.Logf("%s$ %s\n%s", s.machine, s.argument, said)
	if err != nil || status > 1 || (status == 1) != s.fails {
		r.t.Fatalf("%s: exit status %d, error %v", s.where, status, err)
	}
	if s.shown == nil {
		return
	}
	for _, line := range s.shown.Output {
		if !strings.Contains(withoutFigures(said.String()), withoutFigures(strings.TrimSuffix(line, "…"))) {
			r.t.Errorf("%s:%d: the command does not print %q", r.page.Name, s.shown.Line, line)
		}
	}
}

func TestWalkMustAccountForEveryCommand(t *testing.T) {
	page := Page{Commands: []Command{{Block: 1, Text: "make all"}, {Block: 1, Prompt: "desk", Text: "cfs sync"}}}
	for walk, want := range map[string]string{
		"desk> make\ndesk> cfs":                "<nil>",
		"leave make because slow\ndesk> cfs":   "<nil>",
		"desk> make":                           `nothing runs "cfs sync"`,
		"desk> make\ndesk$ cfs sync":           `nothing runs "cfs sync"`,
		"leave make\ndesk> cfs":                "because REASON",
		"desk> cfs\ndesk> make":                `has "make all" first`,
		"desk> make\nlaptop> cfs":              "types that on desk",
		"desk> make\ndesk> cfs\ndesk> cfs lka": "no further command",
	} {
		if _, err := plan(page, "walk", walk); !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%q gave %v, want %s", walk, err, want)
		}
	}
}
