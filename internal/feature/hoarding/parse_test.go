package hoarding

import (
	"fmt"
	"slices"
	"strings"
	"testing"
)

var goodLines = map[string]Command{
	"add /coda/src 600:d+":          {Verb: Add, Path: "/coda/src", Priority: 600, Descendants: true},
	"a src c":                       {Verb: Add, Path: "src", Children: true},
	"ADD\tsrc\tD+:7  # the sources": {Verb: Add, Path: "src", Priority: 7, Descendants: true},
	"add src 100":                   {Verb: Add, Path: "src", Priority: 100},
	"add 2024":                      {Verb: Add, Path: "2024"},
	"add my notes 5:c+":             {Verb: Add, Path: "my notes", Priority: 5, Children: true},
	`add my\ notes`:                 {Verb: Add, Path: "my notes"},
	`add "tax 2024"`:                {Verb: Add, Path: "tax 2024"},
	`add tax\ 2024`:                 {Verb: Add, Path: "tax 2024"},
	`add plan\ #2\ d 9`:             {Verb: Add, Path: "plan #2 d", Priority: 9},
	"add “a #1” 9":                  {Verb: Add, Path: "a #1", Priority: 9},
	"add C#/caf\xe9":                {Verb: Add, Path: "C#/caf\xe9"},
	"d old photos 2":                {Verb: Delete, Path: "old photos 2"},
	"clear":                         {Verb: Clear},
	"list /tmp/out":                 {Verb: List},
}

func TestLinesAreReadAsCodaAndPeopleWriteThem(t *testing.T) {
	for line, want := range goodLines {
		want.Line = 4
		got, err := Parse([]byte("\ufeff# a profile\r\n\r\noff\r\n  " + line + "\r\n"))
		if err != nil || !slices.Equal(got, []Command{want}) {
			t.Errorf("%q gave %+v, %v; want %+v", line, got, err, want)
		}
	}
}

func TestSlipIsRefusedByLineAndNeverBecomesPartOfAPath(t *testing.T) {
	for line, want := range map[string]string{
		"hoard src":           "not a command",
		"add":                 "path is missing",
		`add "" 5`:            "path is missing",
		`add "src 600`:        "not closed",
		"add src 0":           "starts at 1",
		"add src 600:x+":      "not understood",
		"add src -5":          "not understood",
		"add src 1,000:d+":    "not understood",
		"add src 600d+":       "not understood",
		"add src 99999999999": "not understood",
		"add src 600 d+":      "quote the path",
		"add src 600: d+":     "quote the path",
		`delete "src" 600`:    "not understood",
	} {
		got, err := Parse([]byte("clear\n" + line))
		if got != nil || err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %+v, %v; want an error with %q", line, got, err, want)
		}
	}
}

func FuzzWhatIsAcceptedMeansTheSameWrittenInFull(f *testing.F) {
	for line := range goodLines {
		f.Add([]byte(line))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		commands, _ := Parse(data)
		for _, c := range commands {
			if (c.Verb == Add || c.Verb == Delete) == (c.Path == "") || c.Priority < 0 || c.Children && c.Descendants {
				t.Fatalf("%q gave %+v", data, c)
			}
			if c.Verb != Add || strings.Contains(c.Path, `"`) {
				continue
			}
			again, err := Parse(fmt.Appendf(nil, `add "%s" 7:d+`, c.Path))
			if want := (Command{Line: 1, Verb: Add, Path: c.Path, Priority: 7, Descendants: true}); err != nil || !slices.Equal(again, []Command{want}) {
				t.Fatalf("the path %q, quoted, gave %+v, %v", c.Path, again, err)
			}
		}
	})
}
