// Command cfs serves, mounts and controls CaravanFS volumes.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func main() {
	cli.Main(programNamed(filepath.Base(os.Args[0])))
}

// A commandGroup is one task's heading in the help.
type commandGroup struct {
	title    string
	commands []*cobra.Command
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cfs",
		Short: "A network file system for slow and broken links",
		Long: `CaravanFS mounts a server's volume as a folder, caches it, and keeps working offline.
Before it fetches a file it looks for it on USB keys, discs and old checkouts.`,
	}
	for _, group := range commandGroups() {
		root.AddGroup(&cobra.Group{ID: group.title, Title: group.title + ":"})
		for _, cmd := range group.commands {
			cmd.GroupID = group.title
			root.AddCommand(cmd)
		}
	}
	root.SetCompletionCommandGroupID("Set up")
	root.SetHelpCommandGroupID("Set up")
	cobra.EnableCommandSorting = false
	explainArguments(root)
	offerCompletions(root)
	return root
}

// explainArguments replaces cobra's "accepts 2 arg(s)" with what they are.
func explainArguments(cmd *cobra.Command) {
	for _, child := range cmd.Commands() {
		explainArguments(child)
	}
	if check := cmd.Args; check != nil && !cmd.HasSubCommands() {
		cmd.Args = func(cmd *cobra.Command, args []string) error {
			if check(cmd, args) != nil {
				return cli.Usagef("the form is %s %s", cmd.Parent().CommandPath(), cmd.Use)
			}
			return nil
		}
	}
}

func versionCommand() *cobra.Command {
	t := newTarget(&cobra.Command{
		Use: "version", Short: "Say which version this is", Example: "  cfs version --json", Args: cobra.NoArgs,
	})
	return reports(t, func() (cli.Build, error) { return cli.ThisBuild(), nil }, func(b cli.Build) {
		t.printf("CaravanFS %s, built with %s for %s/%s\n", b.Version, b.Go, b.OS, b.Arch)
	})
}
