//go:build linux

package main

import (
	"fmt"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/testing/e2e/guides"
)

var (
	// A call ends at a remark, at another command, or at "--".
	callInDocs = regexp.MustCompile(`(?:^|[&;|] |sudo |bin/)(cfs|mkindex)\b((?: +(?:[^ #&;|-][^ ;]*|--?[a-z][^ ;]*))*)`)
	flagInDocs = regexp.MustCompile(`(?:^|[ \[(])(--[a-z][a-z0-9-]*)`)
	verbInDocs = regexp.MustCompile(`^[a-z][a-z-]*$`)
)

// unknownIn returns the commands and flags in a text that the programs lack. The text may be a mere form, such as "cfs sync [--timeout D]".
func unknownIn(programs map[string]*cobra.Command, text string) (unknown []string) {
	for _, call := range callInDocs.FindAllStringSubmatch(text, -1) {
		cmd, rest, _ := programs[call[1]].Find(strings.Fields(call[2]))
		if cmd.HasSubCommands() && len(rest) > 0 && verbInDocs.MatchString(rest[0]) {
			unknown = append(unknown, cmd.CommandPath()+" "+rest[0])
		}
		cmd.InitDefaultHelpFlag()
		for _, flag := range flagInDocs.FindAllStringSubmatch(call[2], -1) {
			if cmd.Flag(flag[1][2:]) == nil {
				unknown = append(unknown, cmd.CommandPath()+" "+flag[1])
			}
		}
	}
	return unknown
}

func TestDocsNameOnlyCommandsAndFlagsThatExist(t *testing.T) {
	root := rootCommand()
	root.InitDefaultCompletionCmd()
	root.InitDefaultHelpCmd()
	programs := map[string]*cobra.Command{"cfs": root, "mkindex": cli.Mkindex()}
	const wrong = "cfs synk && cfs hoard ad x; cfs sync [--timeout D] [--now] | mkindex x --key # cfs no"
	if got := fmt.Sprint(unknownIn(programs, wrong)); got != "[cfs synk cfs hoard ad cfs sync --now mkindex --key]" {
		t.Fatalf("the faults found in %q are %s", wrong, got)
	}
	flags := map[string]bool{}
	eachCommand(root, func(cmd *cobra.Command) { cmd.Flags().VisitAll(func(f *pflag.Flag) { flags["--"+f.Name] = true }) })
	pages, err := guides.Read("../..")
	if err != nil {
		t.Fatal(err)
	}
	for _, page := range pages {
		for _, shown := range append(page.Commands, page.Mentions...) {
			unknown := unknownIn(programs, shown.Text)
			// A flag on its own is one of ours, except where other programs are compared.
			if flag := flagInDocs.FindStringSubmatch(shown.Text); flag != nil && shown.Text[0] == '-' && !flags[flag[1]] && page.Name != "docs/performance.md" {
				unknown = append(unknown, flag[1])
			}
			for _, name := range unknown {
				t.Errorf("%s:%d: there is no %s", page.Name, shown.Line, name)
			}
		}
	}
}
