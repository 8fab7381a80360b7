package main

import (
	"errors"
	"strings"
	"testing"

	"github.com/spf13/cobra"
)

func TestReportIsPrintedAfterSuccessOrAShortfallOnly(t *testing.T) {
	type result struct {
		Name string `json:"name"`
	}
	failure := errors.New("no room")
	const text, asJSON = "working\nsaved a\\x1b[2J\\nb\n", `{"name":"a\u001b[2J\nb"}` + "\n"
	for name, c := range map[string]struct {
		args []string
		err  error
		want string
	}{
		"success":           {[]string{}, nil, text},
		"shortfall":         {[]string{}, afterReport(failure), text},
		"failure":           {[]string{}, failure, "working\n"},
		"success as JSON":   {[]string{"--json"}, nil, asJSON},
		"shortfall as JSON": {[]string{"--json"}, afterReport(failure), asJSON},
		"failure as JSON":   {[]string{"--json"}, failure, ""},
	} {
		target := newTarget(&cobra.Command{SilenceErrors: true, SilenceUsage: true})
		cmd := reports(target, func() (result, error) {
			target.printf("working\n")
			return result{"a\x1b[2J\nb"}, c.err
		}, func(r result) { target.printf("saved %s\n", r.Name) })
		var out strings.Builder
		cmd.SetOut(&out)
		cmd.SetArgs(c.args)
		err := cmd.ExecuteContext(t.Context())
		if out.String() != c.want || errors.Is(err, failure) != (c.err != nil) {
			t.Errorf("%s: printed %q and returned %v", name, out.String(), err)
		}
	}
}

func TestTableStaysAlignedPastEmptyCells(t *testing.T) {
	var out strings.Builder
	(&target{out: &out}).table("VM\tSTATE\tHOST", []row{{"a\tb", "suspended", ""}, {1, "running", "office"}})
	const want = `VM    STATE      HOST
a\tb  suspended
1     running    office
`
	if out.String() != want {
		t.Errorf("got\n%s", out.String())
	}
}
