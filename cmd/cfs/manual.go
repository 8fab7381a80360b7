package main

import (
	"cmp"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
	"github.com/spf13/pflag"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func manualCommand() *cobra.Command {
	return &cobra.Command{
		Use: "manual FOLDER", Short: "Write a man page for every command", Args: cobra.ExactArgs(1),
		Example: "  cfs manual ~/.local/share/man/man1",
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			for _, program := range []*cobra.Command{cmd.Root(), cli.Mkindex()} {
				asMarkdown(program)
				header := &doc.GenManHeader{Source: "CaravanFS " + cli.ThisBuild().Version, Manual: "CaravanFS"}
				if err := doc.GenManTree(program, header, args[0]); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

var markdownSigns = strings.NewReplacer(`\`, `\\`, "*", `\*`, "_", `\_`, "<", `\<`, "~", `\~`, "[", `\[`)

// asMarkdown rewrites the help texts for the generator, which takes them for Markdown.
// It would list no commands, and show flags without the names of their values.
func asMarkdown(cmd *cobra.Command) {
	var page strings.Builder
	entry := func(term, value, meaning string) {
		fmt.Fprintf(&page, "\n\n**%s** %s\n: %s", term, markdownSigns.Replace(value), markdownSigns.Replace(meaning))
	}
	page.WriteString(markdownSigns.Replace(cmp.Or(cmd.Long, cmd.Short+".")))
	heading := ""
	for _, child := range cmd.Commands() {
		if title := strings.ToUpper(cmp.Or(child.GroupID, "commands")); title != heading {
			heading = title
			page.WriteString("\n\n# " + heading)
		}
		entry(child.CommandPath(), "", child.Short)
		asMarkdown(child)
	}
	page.WriteString("\n\n# OPTIONS")
	cmd.InitDefaultHelpFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		if f.Hidden {
			return
		}
		value, meaning := pflag.UnquoteUsage(f)
		if !slices.Contains([]string{"", "0", "0s", "0 B", "false", "[]"}, f.DefValue) {
			meaning += " (default: " + f.DefValue + ")"
		}
		if f.Hidden = true; f.Shorthand != "" {
			entry("-"+f.Shorthand+", --"+f.Name, value, meaning)
		} else {
			entry("--"+f.Name, value, meaning)
		}
	})
	cmd.Long, cmd.DisableAutoGenTag = page.String(), true
}
