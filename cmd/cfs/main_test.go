//go:build linux

package main

import (
	"reflect"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/caravanfs/caravanfs/index"
	"github.com/caravanfs/caravanfs/internal/cli"
	"github.com/caravanfs/caravanfs/internal/testing/promises"
)

func eachCommand(cmd *cobra.Command, visit func(*cobra.Command)) {
	visit(cmd)
	for _, child := range cmd.Commands() {
		eachCommand(child, visit)
	}
}

func TestPromisedCommandsAndFlags(t *testing.T) {
	var offered []string
	for _, program := range []*cobra.Command{rootCommand(), cli.Mkindex(), mountHelperCommand()} {
		eachCommand(program, func(cmd *cobra.Command) {
			path := cmd.CommandPath()
			offered = append(offered, path)
			for _, alias := range cmd.Aliases {
				offered = append(offered, path+" as "+alias)
			}
			cmd.LocalFlags().VisitAll(func(f *pflag.Flag) {
				if offered = append(offered, path+" --"+f.Name+" "+f.Value.Type()); f.Shorthand != "" {
					offered = append(offered, path+" --"+f.Name+" as -"+f.Shorthand)
				}
			})
		})
	}
	promises.Hold(t, "testdata/commands.txt", offered)
}

// A command can print JSON only through a reporter, which notes the type.
func TestPromisedJSONFields(t *testing.T) {
	var offered []string
	offer := func(command string, report reflect.Type) {
		for _, field := range promises.JSONFields(report) {
			offered = append(offered, command+": "+field)
		}
	}
	eachCommand(rootCommand(), func(cmd *cobra.Command) {
		for _, report := range reported[cmd] {
			offer(cmd.CommandPath(), report)
		}
	})
	offer("mkindex", reflect.TypeOf(index.Build).Out(0))
	promises.Hold(t, "testdata/json.txt", offered)
}

func TestEveryCommandHasAnExampleWithFlagsThatItKnows(t *testing.T) {
	eachCommand(rootCommand(), func(cmd *cobra.Command) {
		if !cmd.HasSubCommands() && !strings.Contains(cmd.Example, cmd.Name()) && !cmd.HasAlias(strings.Fields(cmd.Example + " . .")[1]) {
			t.Errorf("%s has no example", cmd.CommandPath())
		}
		for _, line := range strings.FieldsFunc(cmd.Example, func(r rune) bool { return strings.ContainsRune("\n&|;#", r) }) {
			words := strings.Fields(line)
			if len(words) == 0 || words[0] != "cfs" {
				continue
			}
			used, args, err := rootCommand().Find(words[1:])
			if err == nil && !used.DisableFlagParsing {
				if err = used.ParseFlags(args); err == nil {
					err = used.ValidateArgs(used.Flags().Args())
				}
			}
			if err != nil {
				t.Errorf("%s: %v", line, err)
			}
		}
	})
}
