package main

import (
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"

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

// asMarkdown escapes the help texts, which the generator takes for Markdown.
func asMarkdown(cmd *cobra.Command) {
	cmd.Long, cmd.DisableAutoGenTag = markdownSigns.Replace(cmd.Long), true
	for _, child := range cmd.Commands() {
		asMarkdown(child)
	}
}
