// Command cfs serves, mounts and controls CaravanFS volumes.
package main

import (
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/caravanfs/caravanfs/internal/cli"
)

func main() {
	if filepath.Base(os.Args[0]) == mountHelperName {
		cli.Main(mountHelperCommand())
	}
	cli.Main(rootCommand())
}

func rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "cfs",
		Short: "A network file system for slow and broken links",
		Long: `CaravanFS mounts a server's volume as a folder, caches it, and keeps working offline.
Before it fetches a file it looks for it on USB keys, discs and old checkouts.`,
	}
	for _, group := range []struct {
		title    string
		commands []*cobra.Command
	}{
		{"Start", []*cobra.Command{demoCommand(), serveCommand(), loginCommand(), mountCommand(), unmountCommand()}},
		{"Keep work safe", []*cobra.Command{statusCommand(), syncCommand(), conflictsCommand(), repairCommand(), strongCommand(), adaptiveCommand(), checkpointCommand(), checkCommand()}},
		{"Work offline", []*cobra.Command{hoardCommand(), listCacheCommand(), flushCommand(), disconnectCommand(), reconnectCommand(), checkServersCommand()}},
		{"Go back and branch", []*cobra.Command{snapshotCommand(), logCommand(), refreshCommand(), forkCommand(), mergeCommand()}},
		{"Use devices", []*cobra.Command{cli.Mkindex(), lookasideCommand(), carryCommand()}},
		{"Use neighbours", []*cobra.Command{peersCommand(), hostCommand(), casCommand()}},
		{"Carry a volume", []*cobra.Command{vaCommand()}},
		{"Run a server", []*cobra.Command{userCommand(), volumeCommand(), aclCommand(), gcCommand(), pinCommand(), backupCommand(), restoreCommand(), geoplexCommand()}},
		{"Measure", []*cobra.Command{traceCommand()}},
		{"Move machines", []*cobra.Command{vmCommand()}},
		{"Set up", []*cobra.Command{doctorCommand(), versionCommand(), manualCommand()}},
	} {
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
