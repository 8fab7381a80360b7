package cli

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
)

func execute(ctx context.Context, root *cobra.Command, args ...string) (status int, stdout, stderr string) {
	var out, errs strings.Builder
	root.SetArgs(append([]string{}, args...))
	root.SetOut(&out)
	root.SetErr(&errs)
	status = run(ctx, root)
	return status, out.String(), errs.String()
}

func sampleCommands() *cobra.Command {
	returning := func(use string, err error) *cobra.Command {
		return &cobra.Command{Use: use, Args: cobra.NoArgs, RunE: func(*cobra.Command, []string) error { return err }}
	}
	root, group := &cobra.Command{Use: "tool"}, &cobra.Command{Use: "group"}
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if cmd.Name() == "unprepared" {
			return errors.New("no key")
		}
		return nil
	}
	demanding := returning("demanding", nil)
	demanding.Flags().String("key", "", "")
	_ = demanding.MarkFlagRequired("key")
	group.AddCommand(returning("inner", nil))
	root.AddCommand(group, demanding, returning("works", nil), returning("unprepared", nil),
		returning("fails", errors.New("bad\n\x1b[2Jname")), returning("misused", Usagef("wrong size %q", "1x")))
	return root
}

func TestExitStatusAndOneLineOfError(t *testing.T) {
	tests := []struct {
		args   string
		status int
		says   string
	}{
		{"works", 0, ""},
		{"", 0, ""},
		{"group --help", 0, ""},
		{"fails", 1, `tool: bad\n\x1b[2Jname`},
		{"unprepared", 1, "tool: no key"},
		{"misused", 2, `wrong size "1x"; see 'tool misused --help'`},
		{"works --nope", 2, "--nope"},
		{"works extra", 2, "extra"},
		{"demanding", 2, "key"},
		{"wroks", 2, `did you mean "works"?`},
		{"group nope", 2, `unknown command "nope"`},
	}
	for _, test := range tests {
		status, _, stderr := execute(t.Context(), sampleCommands(), strings.Fields(test.args)...)
		if status != test.status || !strings.Contains(stderr, test.says) || strings.Count(stderr, "\n") != min(status, 1) {
			t.Errorf("tool %s: status %d, said %q", test.args, status, stderr)
		}
	}
}

func TestSafeEscapesOnlyWhatCouldDoHarm(t *testing.T) {
	for in, want := range map[string]string{
		`café "日本" C:\x`:     `café "日本" C:\x`,
		"a\tb\r\x7f":         `a\tb\r\x7f`,
		"\u009b31m \x9b":     `\u009b31m \x9b`,
		"photo\u202egpj.exe": `photo\u202egpj.exe`,
	} {
		if got := Safe(in); got != want {
			t.Errorf("Safe(%q) = %q, want %q", in, got, want)
		}
	}
}

func TestProgressKeepsToOneLineAndItsRate(t *testing.T) {
	var screen strings.Builder
	clock := time.Unix(1, 0)
	p := &Progress{out: &screen, width: func() int { return 8 }, now: func() time.Time { return clock }}
	p.Update("far too long")
	p.Update("too soon")
	clock = clock.Add(progressInterval)
	p.Update("a\n")
	p.Done()
	if want := "\rfar too\ra\\n    \r   \r"; screen.String() != want {
		t.Errorf("wrote %q, want %q", screen.String(), want)
	}
}

func TestProgressIsSilentInAPipe(t *testing.T) {
	var pipe strings.Builder
	p := NewProgress(&pipe)
	p.Update("working")
	p.Done()
	if pipe.Len() > 0 {
		t.Errorf("wrote %q", pipe.String())
	}
}
